"""An observed GP's densities and draws, on plain arrays."""
