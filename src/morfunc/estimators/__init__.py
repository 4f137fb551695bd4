"""Residual norms, error bounds and coercivity bounds."""
