"""Stationary, time-dependent and reduced models."""
