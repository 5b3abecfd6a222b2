"""Markov transitions on a given density. They know nothing of a chain or of its tuning."""
