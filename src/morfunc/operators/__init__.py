"""Matrix, affine, composed, adjoint and identity operators."""
