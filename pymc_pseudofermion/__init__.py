"""Exact posteriors over Gaussian-process hyperparameters, in linear memory, for PyMC."""

from .backends import DaskBackend, KeOpsBackend, NumbaBackend
from .errors import CheckpointError, SolveError
from .kernels import ChebyshevScale, Matern, OnSphere, PairKernel
from .model.distribution import GPHyperPrior
from .model.step import PseudofermionGibbsHMC
from .posterior import (
    compute_loo_log_likelihood,
    compute_loo_predictive,
    plot_band,
    plot_health,
    plot_maps,
    predict,
    sample_conditional,
)
from .runs import read_checkpoint, sample
from .sampler.options import Nystrom, Vecchia
from .validation import cross_validate

__all__ = [
    "ChebyshevScale",
    "CheckpointError",
    "DaskBackend",
    "GPHyperPrior",
    "KeOpsBackend",
    "Matern",
    "NumbaBackend",
    "Nystrom",
    "OnSphere",
    "PairKernel",
    "PseudofermionGibbsHMC",
    "SolveError",
    "Vecchia",
    "compute_loo_log_likelihood",
    "compute_loo_predictive",
    "cross_validate",
    "plot_band",
    "plot_health",
    "plot_maps",
    "predict",
    "read_checkpoint",
    "sample",
    "sample_conditional",
]
