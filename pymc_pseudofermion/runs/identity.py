"""What a checkpoint keeps about its model and its settings, to refuse any others."""

from collections.abc import Sequence
from dataclasses import asdict, replace

import numpy as np
import pymc as pm
from pytensor.tensor import TensorVariable

from ..bridge.aliases import Point
from ..model import checksums, fingerprints
from ..model.density import ModelDensity
from ..sampler.options import Options
from .records import Record
from .trees import Tree

# Each chain's last iteration is compared, and so many in all.
_VISITS = 3


def _log_densities(density: ModelDensity, start: np.ndarray) -> np.ndarray:
    """Evaluate all but the GPs, which means priors, transforms and other data, near `start`."""
    direction = np.cos(1.0 + 2.4 * np.arange(len(start)))
    with np.errstate(all="ignore"):
        places = [density.place_of(start + x * direction) for x in (0, 0.05, -0.4, 1.3)]
        return np.array([density.given(x.others).values(x.position)[0] for x in places])


def _variables(point: Point) -> list[list[object]]:
    return [[name, list(np.shape(value))] for name, value in point.items()]


def in_stored_order(stored: Tree, variables: Sequence[TensorVariable]) -> list[TensorVariable]:
    """Order value variables as the stored positions do. A copy of a model has another order."""
    places = {name: place for place, (name, _) in enumerate(stored["variables"])}
    return sorted(variables, key=lambda variable: places.get(variable.name, len(places)))


def describe_model(model: pm.Model, density: ModelDensity, point: Point, start: np.ndarray) -> Tree:
    return {
        "variables": _variables(point),
        fingerprints.STRUCTURE: fingerprints.structure(model),
        "log_densities": _log_densities(density, start),
    }


def model_change(
    stored: Tree, model: pm.Model, density: ModelDensity, point: Point, start: np.ndarray
) -> str | None:
    """Say how a model differs from the one that `describe_model` saw, or return None."""
    if sorted(stored["variables"]) != sorted(_variables(point)):
        return f"its variables were {stored['variables']}, and are now {_variables(point)}"
    structure = stored.get(fingerprints.STRUCTURE)
    has_checksums = checksums.NAMES[0] in stored
    if has_checksums and (
        change := checksums.describe_change(stored, model, structure is not None)
    ):
        return change
    if structure not in (None, fingerprints.structure(model)):
        return fingerprints.CAUSES[fingerprints.STRUCTURE]
    now = _log_densities(density, start)
    if not np.allclose(stored["log_densities"], now, rtol=1e-10, atol=1e-8, equal_nan=True):
        return "a prior, a transform or another likelihood has changed"
    return None


def visited_change(records: Sequence[Record], density: ModelDensity, point: Point) -> str | None:
    """Say how a model differs where the chains have been, or return None."""
    visits: list[tuple[Point, Tree]] = []
    for record in records:
        known = np.flatnonzero(np.isfinite(record.draws.stats[fingerprints.DRAW]))
        if record.recognises and not record.recognises(density):
            return "a GP's kernel, noise or mean has changed"
        if record.end.fingerprints:
            visits.append((density.write(point, record.end.position), record.end.fingerprints))
        for index in known[:: -1 - len(known) // _VISITS]:
            stored = {name: record.draws.stats[name][index] for name in fingerprints.NAMES}
            visits.append((density.write(point, record.draws.positions[index]), stored))
    name = density.compiled.fingerprints.first_change(visits)
    return None if name is None else fingerprints.CAUSES[name]


def describe_settings(options: Options, tune: int, chains: int) -> Tree:
    tree, kind = asdict(options), type(options.preconditioner).__name__.lower()
    accuracy, sizes = tree.pop("accuracy"), tree["preconditioner"]
    accuracy["max_cg_iterations"] = accuracy.pop("max_iterations")
    preconditioner = None if sizes is None else {"kind": kind, **sizes}
    return {"tune": tune, "chains": chains, **tree, **accuracy, "preconditioner": preconditioner}


def as_begun(stored: Tree, options: Options) -> Options:
    """Let ``determinant="auto"`` go on with a run that named its route, as all once did."""
    is_open = options.determinant == "auto"
    return replace(options, determinant=stored["determinant"]) if is_open else options


def settings_change(stored: Tree, present: Tree) -> str | None:
    # The first releases made one iteration for each draw.
    for name, value in ({"thin": 1} | stored).items():
        if present[name] != value:
            return f"`{name}` was {value!r}, and is now {present[name]!r}"
    return None
