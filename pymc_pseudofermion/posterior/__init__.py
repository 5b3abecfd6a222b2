"""What follows from a trace: predictions, joint draws, leave-one-out and plots."""

from .conditional import sample_conditional
from .loo import compute_loo_log_likelihood, compute_loo_predictive
from .plots import plot_band, plot_health, plot_maps
from .prediction import predict

__all__ = [
    "compute_loo_log_likelihood",
    "compute_loo_predictive",
    "plot_band",
    "plot_health",
    "plot_maps",
    "predict",
    "sample_conditional",
]
