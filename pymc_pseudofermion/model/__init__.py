"""The GP as a PyMC distribution, the step method, and a model's density for the sampler."""
