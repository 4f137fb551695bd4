"""A model as reductions see it: boundary values and rows in one form, and balanced equations."""
