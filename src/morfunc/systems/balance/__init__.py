"""Poles, Gramians, norms and balanced truncation."""
