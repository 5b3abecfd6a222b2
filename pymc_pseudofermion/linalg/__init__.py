"""Solves and inverse square roots that need only products with the matrix."""
