"""Exact posteriors over Gaussian-process hyperparameters, in linear memory, for PyMC."""

from .backends import DaskBackend, KeOpsBackend, NumbaBackend
from .distribution import GPHyperPrior
from .errors import SolveError
from .kernels import ChebyshevScale, PairKernel
from .sampler.options import Nystrom, Vecchia
from .step import PseudofermionGibbsHMC

__all__ = [
    "ChebyshevScale",
    "DaskBackend",
    "GPHyperPrior",
    "KeOpsBackend",
    "NumbaBackend",
    "Nystrom",
    "PairKernel",
    "PseudofermionGibbsHMC",
    "SolveError",
    "Vecchia",
]
