"""Moment matching and IRKA."""
