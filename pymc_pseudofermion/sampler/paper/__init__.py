"""The samplers of Kielstra and Lindsey (arXiv:2412.20884), and NUTS on the same density.

`action` is the density of θ given the pseudofermion φ, with its forces. `moves` has the random
walk, HMC by leapfrog, and HMC by the `implicit` midpoint rule. `solvers` has the preconditioners.
"""
