"""Which points are near which."""
