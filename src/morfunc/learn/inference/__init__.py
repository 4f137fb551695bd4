"""Operator inference."""
