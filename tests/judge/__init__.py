"""Seeded GP posteriors with exact answers, and a verdict on the default sampler's draws."""
