"""The Markov chain, on flat vectors of unconstrained hyperparameters. It does not import PyMC."""
