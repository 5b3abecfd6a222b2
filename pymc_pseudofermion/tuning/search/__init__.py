"""The search for the posterior's modes, which all chains from one start share."""
