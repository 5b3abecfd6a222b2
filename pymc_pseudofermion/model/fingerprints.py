"""Numbers that tell, in any units, whether a draw was made from this very model.

Each draw's sample stats hold them, taken at that draw. They are logarithms and ratios of what the
density reads, and not of how it is computed. Stored traces and checkpoints hold them, so their
definition must never change.
"""

import hashlib
import json
import zlib
from collections.abc import Collection, Iterable, Mapping
from functools import lru_cache

import numpy as np
import pymc as pm
from pymc.pytensorf import compile as compile_function
from pytensor.tensor import TensorVariable

from ..backends import rectangle
from ..bridge.aliases import Point
from ..formula import Formula
from ..formula.arrays import kernel_diagonal
from ..kernels import kinds
from ..likelihoods.combined import is_latent
from .definition import Rebinding
from .graph import density_terms, gp_tensors, observed_gps

#: Names the draw that the others were taken at, since traces get cut and edited.
DRAW = "fingerprint_draw"
STRUCTURE, PRIOR = "fingerprint_structure", "fingerprint_prior"
#: Draws that were stored with `checksums` lack this one.
DATA = "fingerprint_data"
#: What it means if one differs.
CAUSES = {
    STRUCTURE: "a GP's kernel, noise or mean has changed, or the model's variables have",
    DATA: "a GP's X or y has changed",
    "fingerprint_kernel": "a GP's kernel, noise or mean has changed, namely the kernel",
    "fingerprint_noise": "a GP's kernel, noise or mean has changed, namely the noise",
    "fingerprint_residual": "a GP's kernel, noise or mean has changed, namely y minus the mean",
    PRIOR: "a prior, a potential or another likelihood has changed",
}
NAMES = (DRAW, *CAUSES)
#: Stands in for those of most tuning iterations.
NOT_TAKEN = dict.fromkeys(NAMES, np.nan)

# Whole rows of K hold near pairs as well as far ones, whatever the length scale.
_ROWS = 8
_PRIME = 1_000_003
# Another machine rounds by less. The small summand of a kernel can still change it by more.
_TOLERANCE = 1e-10
# PyMC computes some of its constants in float32.
_PRIOR_TOLERANCE = 1e-6
# A draw that went through a trace is off by a few roundings, which a model can magnify.
_ROUNDINGS = 1000


@lru_cache(maxsize=8)
def _weights(count: int) -> np.ndarray:
    """Return numbers from -1 to 1, in no order, that are the same on every machine."""
    index = np.arange(1000, 1000 + count) % _PRIME
    return 2 * ((40503 * index + 1) * index % _PRIME) / _PRIME - 1


def _digest(values: np.ndarray) -> float:
    """Reduce a vector or a few rows to a number that changes as much as they do, relatively."""
    rows = np.atleast_2d(values)
    # BLAS would make the last bits depend on its threads.
    if not (norm := np.sqrt(np.einsum("ij,ij", rows, rows))):
        return 0.0
    sums = np.einsum("ij,j", rows, _weights(rows.shape[1]))
    return float((sums * _weights(len(rows))).sum() / norm + np.log(norm))


def _of_kernel(formula: Formula, features: np.ndarray, scalars: np.ndarray) -> float:
    chosen = (2 * np.arange(_ROWS) + 1) * features.shape[1] // (2 * _ROWS)
    # Shifted, so that they do not fall in step with labels that alternate.
    chosen = (chosen + np.arange(_ROWS) ** 2 // 3) % features.shape[1]
    rows = rectangle(formula, features[:, chosen], features, scalars)
    return _digest(rows) + 0.7 * _digest(kernel_diagonal(formula, features, scalars))


def _of_data(points: np.ndarray, observed: np.ndarray) -> float:
    """See every row, which a few rows of K do not, and each column in its own units."""
    columns = np.vstack([points.T, observed], dtype=float)
    offsets = columns - columns[:, :1]
    spreads = np.abs(offsets).mean(axis=1, keepdims=True)
    spreads[spreads == 0] = 1.0
    places = np.arcsinh(columns[:, :1] / spreads) + 0.7 * np.log(spreads)
    return _digest(offsets / spreads) + float((places[:, 0] * _weights(len(places))).sum())


def _weight_of(name: str) -> float:
    return 0.5 + zlib.crc32(name.encode()) / 2**32


def draw_key(draw: Point, latents: Collection[str] = ()) -> float:
    """Hash the free variables' values, but for the last bits, which a transform may round.

    Among the N values of `latents`, that rounding would too often reach a further bit.
    """
    digest = hashlib.sha256()
    for name in sorted(set(draw) - set(latents)):
        values = np.asarray(draw[name])
        bits = 3 * np.finfo(values.dtype if values.dtype.kind == "f" else float).nmant // 4
        fractions, exponents = np.frexp(values.astype(float))
        rounded = np.ldexp(np.round(np.ldexp(fractions, bits)), exponents - bits) + 0.0
        digest.update(rounded.astype("<f8").tobytes())
    return float(int.from_bytes(digest.digest()[:6], "big"))


def structure(model: pm.Model, unsampled: Collection[str] = ()) -> float:
    """Hash which variables are sampled, and which kinds of kernel each GP has."""
    names = sorted(rv.name for rv in model.free_RVs if rv.name not in unsampled)
    definitions = {rv.name: rv.owner.op.definition for rv in observed_gps(model)}
    found = [(name, sorted(kinds(x.cov_func) | kinds(x.sigma))) for name, x in definitions.items()]
    return float(zlib.crc32(json.dumps([names, sorted(found)]).encode()))


def _read_of(model: pm.Model, rv: TensorVariable) -> list[TensorVariable]:
    inputs, mean, observed = gp_tensors(model, rv)
    definition = rv.owner.op.definition
    data = Rebinding(model, rv)(definition.points)[definition.rows], model.rvs_to_values[rv]
    return [inputs.features, inputs.scalars, inputs.noise, mean, observed, *data]


class Fingerprints:
    """Takes a model's fingerprints at points, which map its value variables' names to values.

    The free variables in `unsampled` are left out; nothing that is left may depend on them.
    """

    def __init__(self, model: pm.Model, mode: str, unsampled: Collection[str] = ()) -> None:
        gps, free = observed_gps(model), [rv for rv in model.free_RVs if rv.name not in unsampled]
        rest = [x for x in density_terms(model) if x not in gps and x.name not in unsampled]
        self._names, self._structure = [rv.name for rv in free], structure(model, unsampled)
        self._latents = {rv.name for rv in free if is_latent(rv)}
        self._gps = [(_weight_of(rv.name), rv.owner.op.gp.formula) for rv in gps]
        inputs = [model.rvs_to_values[rv] for rv in free]
        self._dtypes = {variable.name: variable.dtype for variable in inputs}
        self._transformed = self._dtypes.keys() - self._names
        tensors = [*free, *(tensor for rv in gps for tensor in _read_of(model, rv))]
        outputs = [model.logp(vars=rest, jacobian=False), *model.replace_rvs_by_values(tensors)]
        settings = {"mode": mode, "on_unused_input": "ignore", "trust_input": True}
        with model:
            self._function = compile_function(inputs, outputs, **settings)

    def __call__(self, point: Point) -> dict[str, float]:
        with np.errstate(all="ignore"):
            logp, *arrays = self._function(
                *(np.asarray(point[k], x) for k, x in self._dtypes.items())
            )
            flat, sums = iter(arrays), np.zeros(4)
            key = draw_key({name: next(flat) for name in self._names}, self._latents)
            for weight, formula in self._gps:
                features, scalars, noise, mean, observed, *data = (next(flat) for _ in range(7))
                kernel = _of_kernel(formula, features, scalars)
                others = _digest(noise**0.5), _digest(observed - mean)
                sums += weight * np.array([_of_data(*data), kernel, *others])
        return dict(zip(NAMES, map(float, [key, self._structure, *sums, logp]), strict=True))

    def _nudged(self, point: Point) -> Point:
        nudged = dict(point)
        for index, (name, dtype) in enumerate(self._dtypes.items()):
            if dtype.startswith("float"):
                value = np.asarray(point[name], dtype)
                size = np.abs(value) + (name in self._transformed)
                signs = np.sign(_weights(index + value.size)[index:]).reshape(value.shape)
                nudged[name] = value + _ROUNDINGS * np.finfo(dtype).eps * size * signs
        return nudged

    def _differing(self, point: Point, stored: Mapping[str, np.ndarray]) -> set[str]:
        now, nudged = self(point), self(self._nudged(point))
        coarsest = max((np.finfo(x).eps for x in self._dtypes.values() if "float" in x), default=0)
        differing = set()
        unknown = set() if np.isfinite(stored.get(DATA, np.nan)).any() else {DATA}
        for name in CAUSES.keys() - {STRUCTURE} - unknown:
            least = max(_PRIOR_TOLERANCE if name == PRIOR else _TOLERANCE, 10 * float(coarsest))
            scale = 10 + abs(now[name]) if name == PRIOR else 1.0
            tolerance = np.nansum([least * scale, 10 * abs(nudged[name] - now[name])])
            if not (np.isfinite(now[name]) and np.any(abs(stored[name] - now[name]) <= tolerance)):
                differing.add(name)
        return differing

    def first_change(self, visits: Iterable[tuple[Point, Mapping[str, np.ndarray]]]) -> str | None:
        """Name the first fingerprint that differs from all that are stored for some point."""
        differing = set[str]().union(*(self._differing(*visit) for visit in visits))
        return next((name for name in CAUSES if name in differing), None)
