"""Stationary and reduced models."""
