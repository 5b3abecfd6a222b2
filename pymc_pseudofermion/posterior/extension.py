"""A model's GP, extended to new points.

The kernel, the mean and the noise are built anew from the user's objects, on the training points
and the new ones together. At each draw they must reproduce what the density reads.
"""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.gp import cov
from pytensor.tensor import TensorVariable

from ..backends import KernelValues
from ..bridge.pointwise import per_point
from ..bridge.tensors import constant_value, known_shape, known_value
from ..formula import Formula
from ..formula.arrays import kernel_diagonal, kernel_matrix
from ..gp.density import GPInputs
from ..kernels import Translation, summands, translate_sum
from ..model.definition import Rebinding
from ..model.graph import DrawFunction, gp_tensors, observed_gps
from ..model.ops import check_lengths
from ..sampler.options import check_flag
from .new_points import Inputs

T = TypeVar("T")

# So many rows of K are compared with the density's, and so many training points come again after
# the new ones, where a function of the row's number would give other values.
_CHECKED_ROWS = 4
# The same operations run on both sides, so only the order of sums can differ.
_AGREEMENT = 1e-9


class Matrix(NamedTuple):
    """A covariance matrix, by its formula and its numbers."""

    formula: Formula
    covariance: KernelValues

    def at(self, rows: np.ndarray) -> "Matrix":
        features, scalars, nugget = self.covariance
        return Matrix(
            self.formula, KernelValues(features.take(rows, axis=1), scalars, nugget[rows])
        )

    def variances(self) -> np.ndarray:
        features, scalars, nugget = self.covariance
        return kernel_diagonal(self.formula, features, scalars) + nugget

    def excerpt(self, rows: np.ndarray) -> np.ndarray:
        """Return some rows and the diagonal, without the white noise."""
        features, scalars, _ = self.covariance
        some = kernel_matrix(self.formula, features[:, rows], features, scalars)
        return np.vstack([some, kernel_diagonal(self.formula, features, scalars)])


class AtNewPoints(NamedTuple):
    """The mean and any noise on the M new points, for `n_draws` posterior draws."""

    mean: np.ndarray
    noise: Matrix | None
    n_draws: int


class Extended(NamedTuple):
    """The numbers at one value of the hyperparameters, for N training points and M new ones."""

    training: GPInputs
    #: What is predicted, on the N + M points.
    signal: Matrix
    #: The training kernel's other summands, on the N points, unless they are white noise.
    rest: Matrix | None
    #: One for all the posterior draws that have this value, or one each if they are random.
    at_new_points: Iterator[AtNewPoints]


def chosen_gps(model: Any, var_name: str | None) -> list[Any]:
    gps = observed_gps(model)
    if chosen := [rv for rv in gps if var_name in (None, rv.name)]:
        return chosen
    if gps:
        names = [rv.name for rv in gps]
        raise ValueError(f"The model has no GP named {var_name!r}. Use one of {names}.")
    raise ValueError("The model has no GPHyperPrior with `observed`. Pass the one that you fitted.")


def training_values(arrays: Sequence[np.ndarray]) -> GPInputs:
    """Assemble the values of `gp_tensors`."""
    *covariance, mean, observed = arrays
    check_lengths(GPInputs(KernelValues(*covariance), observed))
    values = GPInputs(KernelValues(*covariance), observed - mean)
    if not values.is_valid():
        raise ValueError(
            "At a draw of the trace, the GP's noise is not positive or its inputs are not finite. "
            "Use the model that the trace was sampled from."
        )
    return values


def _split(kernel: Any, component: Any) -> tuple[list[Any], list[Any]]:
    """Return the component's summands, and the kernel's other ones."""
    rest = summands(kernel)
    if component is None or component is kernel:
        return rest, []
    for part in summands(component):
        place = next((i for i, other in enumerate(rest) if other is part), None)
        if place is None:
            raise ValueError(
                "`component` is not a summand of the model's kernel. Keep the very objects that "
                "you added up, as in `trend = eta**2 * ExpQuad(...)` and `cov_func=trend + cycle`, "
                "and pass one of them or a sum of them. Pickle them together with the model."
            )
        del rest[place]
    return summands(component), rest


def _require_same(name: str, built: np.ndarray, used: np.ndarray, tolerance: Any) -> None:
    if not np.all(np.abs(built - used) <= tolerance):
        raise ValueError(
            f"The model's {name} cannot be extended to new points: built again, it does not give "
            "the values that were fitted. If its value at one point depends on the other rows of "
            "X, compute statistics such as X.mean() once, outside the function. If it reads a "
            "Python variable that has changed since, as a loop's does, bind that, as in "
            "`lambda X, i=i: ...`."
        )


def _require_finite(*arrays: np.ndarray) -> None:
    if not all(np.isfinite(array).all() for array in arrays):
        raise ValueError(
            "The kernel, the mean or the noise is not finite at some of X_new. Keep to the "
            "region where the model's functions are defined."
        )


def _noise(sigma: Any, name: str, points: TensorVariable, of: str = "X") -> Translation:
    if isinstance(sigma, cov.BaseCovariance):
        return translate_sum([sigma], points)
    sd = per_point(sigma, name, points, of)
    if (known := known_value(sd)) is not None and known.min() < 0:
        raise ValueError(f"sigma is an sd, but its least value is {known.min():g}.")
    return translate_sum([], points)._replace(nugget=sd**2)


def _tensors(part: Translation) -> list[TensorVariable]:
    zeros = pt.zeros((part.features.shape[1],), dtype="float64")
    return [part.features, part.scalars, zeros if part.nugget is None else part.nugget]


class _Evaluator:
    """Evaluates named vectors and matrices at a draw."""

    def __init__(self, model: pm.Model, parts: Mapping[str, Any], *settings: Any) -> None:
        self._parts = parts
        lists = (_tensors(x) if isinstance(x, Translation) else [x] for x in parts.values())
        self.function = DrawFunction(model, [x for tensors in lists for x in tensors], *settings)

    def __call__(self, draw: Mapping[str, Any]) -> dict[str, Any]:
        try:
            flat = iter(self.function(draw))
        except (IndexError, ValueError) as error:
            raise ValueError(
                "The kernel, the mean or the noise fails at the new points. If the mean or the "
                "noise reads a value for each training point, pass `mean` or `sigma`. The error "
                f"was: {str(error).splitlines()[0]}"
            ) from error
        return {
            name: Matrix(part.formula, KernelValues(next(flat), next(flat), next(flat)))
            if isinstance(part, Translation)
            else next(flat)
            for name, part in self._parts.items()
        }


class Extension:
    """Evaluates one GP at a draw of the variables `sampled`, on its training points and `X_new`.

    The other arguments are those of `predict`.
    """

    def __init__(
        self,
        model: pm.Model,
        sampled: Collection[str],
        rng: np.random.Generator,
        X_new: Any,
        var_name: str | None,
        pred_noise: bool,
        sigma: Any,
        mean: Any,
        component: Any,
    ) -> None:
        rv, *others = gps = chosen_gps(model, var_name)
        if others:
            names = [gp.name for gp in gps]
            raise ValueError(f"The model has several GPs. Pass `var_name`, one of {names}.")
        check_flag("pred_noise", pred_noise)
        if sigma is not None and not pred_noise:
            raise ValueError("`sigma` is the noise of new observations. Also pass pred_noise=True.")
        if component is not None and pred_noise:
            raise ValueError("A component has no noise. Drop `component` or `pred_noise`.")
        self.name, self.term, self._source = rv.name, rv.owner.op.term, rv.owner.op.source
        self._rebind = Rebinding(model, rv)
        self._lay_out(X_new)
        self._training = DrawFunction(model, gp_tensors(model, rv))
        self._kernels = _Evaluator(model, self._kernel_parts(component))
        mean = 0.0 if mean is None and component is not None else mean
        terms = self._mean_parts(mean) | self._noise_parts(sigma, pred_noise)
        self._terms = _Evaluator(model, terms, sampled, rng)
        self.is_random = self._terms.function.is_random
        functions = self._training, self._kernels.function, self._terms.function
        #: The free variables that the result depends on.
        self.names = list({x.name: None for function in functions for x in function.variables})

    def _lay_out(self, X_new: Any) -> None:
        """Stack all rows of X, the new points, and a few training points once more."""
        self._own = self._rebind(self._source.points)
        count, width = known_shape(self._own, "X")
        is_data = constant_value(self._source.points) is None
        self.inputs = Inputs.read(X_new, width, self._source.columns, is_data)
        self._new_points, m = pt.constant(self.inputs.values), len(self.inputs.values)
        self._old, self._new = np.arange(count)[self._source.rows], count + np.arange(m)
        self.n_training = len(self._old)
        self._checked = np.linspace(self.n_training - 1, 0, _CHECKED_ROWS).astype(int)
        self._again = self._own[self._old[self._checked]]
        #: The N + M points.
        self.all_points = pt.concatenate([self._own[self._source.rows], self._new_points])

    def _extended(self, build: Callable[[TensorVariable], T], name: str, cure: str) -> T:
        """Build on the stack of points. A user's function can fail there in any way."""
        try:
            return build(pt.concatenate([self._own, self._new_points, self._again]))
        except Exception as error:
            try:
                build(pt.concatenate([self._own, self._again]))
            except Exception:
                raise ValueError(
                    f"The model's {name} has a value for each training point, which says nothing "
                    f"about new ones. {cure} (On more rows it fails with: {error})"
                ) from error
            raise ValueError(
                f"The model's {name} fails at X_new, whose rows count from {self._new[0]} here: "
                f"{error} ({type(error).__name__}). Keep to points where it is defined"
                + ("." if name == "kernel" else f", or pass `{name}`.")
            ) from error

    def _kernel_parts(self, component: Any) -> dict[str, Translation]:
        signal, rest = self._rebind(_split(self._source.cov_func, component))
        if isinstance(self._source.sigma, cov.BaseCovariance):
            rest += self._rebind(summands(self._source.sigma))
        self._has_rest = any(type(part) is not cov.WhiteNoise for part in rest)
        cure = (
            "Make that a function of X, move white noise to `sigma`, or pass the other summands "
            "as `component`."
        )
        return {
            "signal": self._extended(lambda points: translate_sum(signal, points), "kernel", cure),
            "rest": translate_sum(rest, self._own),
        }

    def _mean_parts(self, given: Any) -> dict[str, Any]:
        own = self._rebind(self._source.mean_func)
        if given is not None or own is None:
            given = 0.0 if given is None else self._rebind(given)
            return {"given mean": per_point(given, "`mean`", self._new_points, "X_new")}
        cure = "Pass `mean`, a scalar or a value for each row of X_new."
        return {"mean": self._extended(lambda x: per_point(own, "The mean", x), "mean", cure)}

    def _noise_parts(self, given: Any, is_wanted: bool) -> dict[str, Any]:
        own, parts = self._rebind(self._source.sigma), {}
        if is_wanted and given is None:
            cure = "Pass `sigma`, a scalar or a value for each row of X_new."
            return {"noise": self._extended(lambda x: _noise(own, "sigma", x), "sigma", cure)}
        if is_wanted:
            parts["given noise"] = _noise(self._rebind(given), "`sigma`", self._new_points, "X_new")
        # A function of X that is not needed is not called.
        if isinstance(own, cov.BaseCovariance) or not callable(own):
            parts["training noise"] = _noise(own, "sigma", self._own)
        return parts

    def _require_repeats(self, name: str, values: np.ndarray) -> None:
        """Compare the last rows of the stack, along the last axis, with those that they repeat."""
        sizes = np.abs(values[..., self._old]).max(axis=-1, keepdims=True)
        first = values[..., self._old[self._checked]]
        _require_same(name, values[..., -_CHECKED_ROWS:], first, _AGREEMENT * sizes)

    def _require_kernel(self, training: GPInputs, signal: Matrix, rest: Matrix) -> None:
        used = Matrix(self.term.formula, training.covariance).excerpt(self._checked)
        built = np.add(*(part.at(self._old).excerpt(self._checked) for part in (signal, rest)))
        _require_same("kernel", built, used, _AGREEMENT * np.abs(used).max())
        self._require_repeats("kernel", signal.covariance.features)

    def _require_terms(self, terms: dict[str, Any], used: list[np.ndarray], nugget: Any) -> None:
        *_, noise, mean, observed = used
        if "mean" in terms:
            scale = np.abs(observed - mean).max() + 1e-3 * np.abs(mean).max()
            _require_same("mean", terms["mean"][self._old], mean, 100 * _AGREEMENT * scale)
            self._require_repeats("mean", terms["mean"])
        if "noise" in terms:
            self._require_repeats("sigma", np.vstack(terms["noise"].covariance[::2]))
        if own := terms.get("noise", terms.get("training noise")):
            # The white part of a noise kernel is among the kernel's other summands already.
            if not isinstance(self._source.sigma, cov.BaseCovariance):
                nugget = nugget + own.covariance.noise[self._old]
            _require_same("sigma", nugget + self._source.jitter, noise, _AGREEMENT * noise)

    def _at_new_points(
        self, draw: Mapping[str, Any], count: int, used: list[np.ndarray], nugget: np.ndarray
    ) -> Iterator[AtNewPoints]:
        for share in [1] * count if self.is_random else [count]:
            terms = self._terms(draw)
            mean = terms["mean"][self._new] if "mean" in terms else terms["given mean"]
            noise = terms["noise"].at(self._new) if "noise" in terms else terms.get("given noise")
            _require_finite(mean, *(noise.covariance if noise else ()))
            self._require_terms(terms, used, nugget)
            if noise is not None:
                variances = noise.covariance.noise + self._source.jitter
                noise = Matrix(noise.formula, noise.covariance._replace(noise=variances))
            yield AtNewPoints(mean, noise, share)

    def __call__(self, draw: Mapping[str, Any], count: int) -> Extended:
        """Evaluate at a value that `count` posterior draws have."""
        used, (signal, rest) = self._training(draw), self._kernels(draw).values()
        training = training_values(used)
        _require_finite(*signal.covariance)
        self._require_kernel(training, signal, rest)
        nugget = signal.covariance.noise[self._old] + rest.covariance.noise[self._old]
        return Extended(
            training,
            signal.at(np.concatenate([self._old, self._new])),
            rest.at(self._old) if self._has_rest else None,
            self._at_new_points(draw, count, used, nugget),
        )
