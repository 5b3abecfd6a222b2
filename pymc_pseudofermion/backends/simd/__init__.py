"""The CPU path: formulas compiled by Numba to explicit vector instructions."""
