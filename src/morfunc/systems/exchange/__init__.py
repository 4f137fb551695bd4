"""Conversions from models, and from and to other libraries."""
