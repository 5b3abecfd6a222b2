"""What a checkpoint keeps about its model and its settings, to refuse any others."""

from dataclasses import asdict
from typing import Any

import numpy as np

from ..checksums import checksums, describe_change
from ..model_target import ModelTarget
from ..sampler.options import Options
from .chain_state import Tree


def _log_densities(target: ModelTarget, start: np.ndarray) -> np.ndarray:
    """Evaluate all but the GPs, which means priors, transforms and other data, near `start`."""
    direction = np.cos(1.0 + 2.4 * np.arange(len(start)))
    with np.errstate(all="ignore"):
        return np.array([target.values(start + x * direction)[0] for x in (0, 0.05, -0.4, 1.3)])


def _variables(point: dict[str, Any]) -> list[list[Any]]:
    return [[name, list(np.shape(value))] for name, value in point.items()]


def describe_model(model: Any, target: ModelTarget, point: Tree, start: np.ndarray) -> Tree:
    return {
        "variables": _variables(point),
        **checksums(model),
        "log_densities": _log_densities(target, start),
    }


def model_change(
    stored: Tree, model: Any, target: ModelTarget, point: Tree, start: np.ndarray
) -> str | None:
    """Say how a model differs from the one that `describe_model` saw, or return None."""
    if stored["variables"] != _variables(point):
        return f"its variables were {stored['variables']}, and are now {_variables(point)}"
    if change := describe_change(stored, checksums(model)):
        return change
    now = _log_densities(target, start)
    if not np.allclose(stored["log_densities"], now, rtol=1e-10, atol=1e-8, equal_nan=True):
        return "a prior, a transform or another likelihood has changed"
    return None


def describe_settings(options: Options, tune: int, chains: int) -> Tree:
    tree, kind = asdict(options), type(options.preconditioner).__name__.lower()
    accuracy, sizes = tree.pop("accuracy"), tree["preconditioner"]
    accuracy["max_cg_iterations"] = accuracy.pop("max_iterations")
    preconditioner = None if sizes is None else {"kind": kind, **sizes}
    return {"tune": tune, "chains": chains, **tree, **accuracy, "preconditioner": preconditioner}


def settings_change(stored: Tree, present: Tree) -> str | None:
    for name, value in stored.items():
        if present[name] != value:
            return f"`{name}` was {value!r}, and is now {present[name]!r}"
    return None
