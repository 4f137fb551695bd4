"""Matrix, affine, composed, block, nonlinear and interpolated operators."""
