"""Modes of vibration, and the reductions that are built on them."""
