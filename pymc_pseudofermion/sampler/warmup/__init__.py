"""Finding a start, and tuning the moves."""
