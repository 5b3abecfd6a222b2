"""Each chain's own fitting and tuning, after the search."""
