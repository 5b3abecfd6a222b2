"""The two numbers by which the first releases' traces and checkpoints knew their model and data.

They are only read. They are sums, compared within a tolerance, and their definition must never
change. The model's one is blind in some units, so `fingerprints` are compared too, where stored.
"""

import zlib
from collections.abc import Callable, Mapping
from contextlib import suppress

import numpy as np
import pymc as pm
from pytensor.tensor import TensorVariable

from ..bridge.tensors import known_shape, known_value
from ..formula.arrays import evaluate
from ..formula.functions import with_tiny_bases
from .definition import Rebinding
from .graph import DrawFunction, gp_tensors, observed_gps

NAMES = ("data_checksum", "model_checksum")
# The variables are tried at these magnitudes, of which one should suit the units of X.
_MAGNITUDES = (0.05, 0.9, 20.0, 5000.0)


def _weights(shape: tuple[int, ...], name: str = "") -> np.ndarray:
    """Return numbers from 0.5 to 1.5, in no order, that are the same on every machine."""
    index = np.arange(int(np.prod(shape))).reshape(shape) + zlib.crc32(name.encode()) % 1000
    return 0.5 + index * 40503 % 65521 / 65521


def _weighted_sum(values: np.ndarray) -> float:
    signs = 1 - 2 * (np.arange(values.size) % 2)
    return float((values.ravel() * signs * _weights((values.size,))).sum())


def _of_numbers(values: np.ndarray) -> float:
    return _weighted_sum(np.nan_to_num(np.arcsinh(values), posinf=0.0, neginf=0.0))


def _of_data(column: np.ndarray) -> float:
    offsets = column - column[0]
    spread = np.abs(offsets).mean() or 1.0
    summary = np.array([column[0] / spread, np.log(spread), len(column)])
    return _weighted_sum(offsets / spread) + _of_numbers(summary)


def _data_checksum(model: pm.Model, rv: TensorVariable, as_built: bool) -> float:
    definition = rv.owner.op.definition
    points = definition.points if as_built else Rebinding(model, rv)(definition.points)
    y, X = (known_value(x) for x in (model.rvs_to_values[rv], points[definition.rows]))
    # Any replicates count as one column.
    tables = [x for x in (y if y is None else y.ravel(), X) if x is not None] or [np.zeros(1)]
    columns = [column for x in tables for column in np.atleast_2d(x.T).astype(float)]
    return _weighted_sum(np.array([_of_data(column) for column in columns]))


def _model_checksum(model: pm.Model, rv: TensorVariable) -> float:
    """Sum over a corner of the matrix, all the noise and all the mean, at made-up values."""
    inputs, mean, _ = gp_tensors(model, rv)
    function = DrawFunction(model, [inputs.features, inputs.scalars, inputs.noise, mean])
    total, program = 0.0, with_tiny_bases(rv.owner.op.gp.formula.value)
    units = {
        variable.name: _weights(known_shape(variable, variable.name), variable.name)
        * variable.dtype.startswith("float")
        for variable in function.variables
    }
    for magnitude in _MAGNITUDES:
        # Such values need not be in the priors' support.
        with suppress(ArithmeticError, AssertionError, IndexError, ValueError):
            draw = {name: magnitude * unit for name, unit in units.items()}
            features, scalars, noise, mean = function(draw)
            some = features[:, :: max(1, len(noise) // 24)]
            [entries] = evaluate(program, some[:, :, None], some, scalars)
            matrix = np.broadcast_to(entries, (some.shape[1],) * 2)
            total += _of_numbers(matrix) + 2 * _of_numbers(np.log(noise)) + 3 * _of_numbers(mean)
    return total


def _total(model: pm.Model, part: Callable[..., float], *args: bool) -> float:
    with np.errstate(all="ignore"):
        return sum(
            float(_weights((), rv.name)) * part(model, rv, *args) for rv in observed_gps(model)
        )


def describe_change(
    stored: Mapping[str, np.ndarray | float], model: pm.Model, has_fingerprints: bool
) -> str | None:
    """Say what differs, or return None. Stored values may be arrays."""

    def matches(name: str, present: float, tolerance: float) -> bool:
        return np.allclose(stored[name], present, rtol=1e-12, atol=tolerance)

    data, kernel = NAMES
    # Before there were fingerprints, a copy of a model was summed with its original's X.
    ways = (False,) if has_fingerprints else (False, True)
    if not any(matches(data, _total(model, _data_checksum, way), 1e-7) for way in ways):
        return "a GP's X or y has changed"
    if not matches(kernel, _total(model, _model_checksum), 1e-5):
        return "a GP's kernel, noise or mean has changed"
    return None
