"""`VectorArray`, and the spaces that come with morfunc."""
