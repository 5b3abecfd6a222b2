"""What a checkpoint keeps about its model and its settings, to refuse any others."""

from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

import numpy as np
from pytensor.tensor import TensorVariable

from ..linalg.cg import Work
from ..model import fingerprints
from ..model.checksums import checksums, describe_change
from ..model.density import ModelDensity
from ..sampler.options import Options
from .chain_state import Tree, restore_surrogate
from .stretches import Record

# Each chain's last iteration is compared, and so many in all.
_VISITS = 3
# Far above another machine's rounding of a log density, even where the noise is tiny.
_LOGP_TOLERANCE, _LOGP_TOLERANCE_PER_POINT = 0.1, 1e-4


def _log_densities(target: ModelDensity, start: np.ndarray) -> np.ndarray:
    """Evaluate all but the GPs, which means priors, transforms and other data, near `start`."""
    direction = np.cos(1.0 + 2.4 * np.arange(len(start)))
    with np.errstate(all="ignore"):
        return np.array([target.values(start + x * direction)[0] for x in (0, 0.05, -0.4, 1.3)])


def _variables(point: dict[str, Any]) -> list[list[Any]]:
    return [[name, list(np.shape(value))] for name, value in point.items()]


def in_stored_order(stored: Tree, variables: Sequence[TensorVariable]) -> list[TensorVariable]:
    """Order value variables as the stored positions do. A copy of a model has another order."""
    places = {name: place for place, (name, _) in enumerate(stored["variables"])}
    return sorted(variables, key=lambda variable: places.get(variable.name, len(places)))


def describe_model(model: Any, target: ModelDensity, point: Tree, start: np.ndarray) -> Tree:
    return {
        "variables": _variables(point),
        **checksums(model),
        fingerprints.STRUCTURE: fingerprints.structure(model),
        "log_densities": _log_densities(target, start),
    }


def model_change(
    stored: Tree, model: Any, target: ModelDensity, point: Tree, start: np.ndarray
) -> str | None:
    """Say how a model differs from the one that `describe_model` saw, or return None."""
    if sorted(stored["variables"]) != sorted(_variables(point)):
        return f"its variables were {stored['variables']}, and are now {_variables(point)}"
    structure = stored.get(fingerprints.STRUCTURE)
    if change := describe_change(stored, model, has_fingerprints=structure is not None):
        return change
    if structure not in (None, fingerprints.structure(model)):
        return fingerprints.CAUSES[fingerprints.STRUCTURE]
    now = _log_densities(target, start)
    if not np.allclose(stored["log_densities"], now, rtol=1e-10, atol=1e-8, equal_nan=True):
        return "a prior, a transform or another likelihood has changed"
    return None


def _has_its_density(state: Tree | None, target: ModelDensity) -> bool:
    """Say whether the surrogate still has the log density that a chain's state remembers."""
    if state is None or (last := state["kernel"]["state"]) is None:
        return True
    with np.errstate(all="ignore"):
        logp = restore_surrogate(target, Work(), state["tuning"]).logp(last["position"])
    tolerance = _LOGP_TOLERANCE + _LOGP_TOLERANCE_PER_POINT * sum(target.sizes)
    return bool(abs(logp - last["logp"]) <= tolerance)


def visited_change(records: Sequence[Record], target: ModelDensity, point: Tree) -> str | None:
    """Say how a model differs where the chains have been, or return None."""
    visits = []
    for record in records:
        known = np.flatnonzero(np.isfinite(record.stats[fingerprints.DRAW]))
        if not (len(known) or _has_its_density(record.end.state, target)):
            return "a GP's kernel, noise or mean has changed"
        for index in known[:: -1 - len(known) // _VISITS]:
            stored = {name: values[index] for name, values in record.stats.items()}
            visits.append((target.write(point, record.positions[index]), stored))
    name = target.fingerprints.first_change(visits)
    return None if name is None else fingerprints.CAUSES[name]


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
