"""Exact posteriors over Gaussian-process hyperparameters, in linear memory, for PyMC."""

from .backends import KeOpsBackend, NumbaBackend
from .distribution import GPHyperPrior
from .errors import SolveError
from .sampler.options import Nystrom, Vecchia
from .step import PseudofermionGibbsHMC

__all__ = [
    "GPHyperPrior",
    "KeOpsBackend",
    "NumbaBackend",
    "Nystrom",
    "PseudofermionGibbsHMC",
    "SolveError",
    "Vecchia",
]
