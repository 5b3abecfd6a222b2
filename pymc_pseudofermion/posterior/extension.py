"""A model's GP, extended to new points.

The kernel, the mean and the noise are built anew from the user's objects, on the training points
and the new ones together. At each draw they must reproduce what the density reads.
"""

from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple, TypeAlias, TypeVar

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.gp import cov
from pymc.gp.cov import BaseCovariance
from pytensor.tensor import TensorVariable

from ..bridge.aliases import Noise, Numbers, PerPoint, Point
from ..bridge.mutable_data import check_data
from ..bridge.pointwise import per_point
from ..bridge.tensors import constant_value, known_shape, known_value
from ..gp.observed import ObservedGP
from ..kernels import Translation, summands, translate_sum
from ..kernels.translate import Operand
from ..likelihoods.gaussian import Tails
from ..model.arguments import refuse_kernel_as_scale, refuse_swapped_columns, row_labels
from ..model.definition import Rebinding
from ..model.distribution import likelihood_of
from ..model.graph import AtDraw, DrawFunction, InputsFunction, only_gp, present_gp
from ..runtime.checks import check_flag
from ..systems import KernelValues
from .agreement import Agreement
from .draws import Visit
from .matrix import Matrix
from .new_points import Inputs
from .observations import replicate_coordinates

T = TypeVar("T")
#: A matrix or a vector, as tensors.
Part: TypeAlias = Translation | TensorVariable


class AtNewPoints(NamedTuple):
    """The mean and any noise on the M new points, for `n_draws` posterior draws."""

    #: Shape (M,), or (R, M).
    mean: np.ndarray
    #: Its Gaussian part; and the squared scales and the tails of any other.
    noise: Matrix | None
    scales: np.ndarray | float
    tails: Tails | None
    n_draws: int

    @property
    def noise_variances(self) -> np.ndarray | float:
        return 0.0 if self.noise is None else self.noise.variances()


class Extended(NamedTuple):
    """The numbers at one value of the hyperparameters, for N training points and M new ones."""

    #: What is predicted, on the N + M points.
    signal: Matrix
    #: The training kernel's other summands, on the N points, unless they are white noise.
    rest: Matrix | None
    #: One for all the posterior draws that have this value, or one each if they are random.
    at_new_points: Iterator[AtNewPoints]


def _split(
    kernel: BaseCovariance, component: BaseCovariance | None
) -> tuple[list[Operand], list[Operand]]:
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


def _require_finite(*arrays: np.ndarray) -> None:
    if not all(np.isfinite(array).all() for array in arrays):
        raise ValueError(
            "The kernel, the mean or the noise is not finite at some of X_new. Keep to the "
            "region where the model's functions are defined."
        )


def _noise(sigma: Noise, name: str, points: TensorVariable, of: str = "X") -> Translation:
    if isinstance(sigma, cov.BaseCovariance):
        return translate_sum([sigma], points)
    sd = per_point(sigma, name, points, of)
    if (known := known_value(sd)) is not None and known.min() < 0:
        raise ValueError(f"sigma is an sd, but its least value is {known.min():g}.")
    return translate_sum([], points)._replace(nugget=sd**2)


def _tensors(part: Part) -> list[TensorVariable]:
    if not isinstance(part, Translation):
        return [part]
    zeros = pt.zeros((part.features.shape[1],), dtype="float64")
    return [part.features, part.scalars, zeros if part.nugget is None else part.nugget]


class _Evaluator:
    """Evaluates named vectors and matrices at a draw."""

    def __init__(
        self,
        model: pm.Model,
        parts: Mapping[str, Part],
        sampled: Collection[str] | None = None,
        rng: np.random.Generator | None = None,
    ) -> None:
        self._parts = parts
        tensors = [tensor for part in parts.values() for tensor in _tensors(part)]
        self.function = DrawFunction(model, tensors, sampled, rng)

    def __call__(self, draw: Point) -> dict[str, Any]:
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
        X_new: Numbers,
        *,
        var_name: str | None,
        pred_noise: bool,
        sigma: Noise | None,
        mean: PerPoint | None,
        component: BaseCovariance | None,
    ) -> None:
        rv = only_gp(model, var_name)
        refuse_kernel_as_scale(sigma, type(likelihood_of(rv).noise))
        check_flag("pred_noise", pred_noise)
        if sigma is not None and not pred_noise:
            raise ValueError("`sigma` is the noise of new observations. Also pass pred_noise=True.")
        if component is not None and pred_noise:
            raise ValueError("A component has no noise. Drop `component` or `pred_noise`.")
        self.gp, self._definition = present_gp(model, rv), rv.owner.op.definition
        self._rebind = Rebinding(model, rv)
        self._lay_out(X_new)
        row_labels(X_new, len(self._new), {"`mean`": mean, "`sigma`": sigma}, name="X_new")
        self.replicates = replicate_coordinates(model, rv)
        #: That of a result: any replicates, and the new points.
        self.shape = *map(len, self.replicates.values()), len(self.inputs.values)
        self.training = InputsFunction(model, rv)
        self._kernels = _Evaluator(model, self._kernel_parts(component))
        mean = 0.0 if mean is None and component is not None else mean
        terms = self._mean_parts(mean) | self._noise_parts(sigma, pred_noise)
        check_data(x for part in terms.values() for x in _tensors(part))
        self._terms = _Evaluator(model, terms, sampled, rng)
        self.is_random = self._terms.function.is_random
        #: The free variables that the new points depend on.
        self.names = [
            x.name for part in (self._kernels, self._terms) for x in part.function.variables
        ]

    def _lay_out(self, X_new: Numbers) -> None:
        """Stack all rows of X, the new points, and a few training points once more."""
        self._own = self._rebind(self._definition.points)
        count, width = known_shape(self._own, "X")
        is_data = constant_value(self._definition.points) is None
        self.inputs = Inputs.read(X_new, width, self._definition.columns, is_data)
        refuse_swapped_columns(self._definition.cov_func, self.inputs.labels)
        self._new_points, m = pt.constant(self.inputs.values), len(self.inputs.values)
        self._old, self._new = np.arange(count)[self._definition.rows], count + np.arange(m)
        self._agreement = Agreement(self._definition, self.gp.formula, self._old)
        self._again = self._own[self._agreement.repeated]

    def joint_gp(self) -> ObservedGP:
        """Describe the GP on the N + M points."""
        old, new = self.gp.points, self._definition.kernel_columns(self._new_points)
        points = None if old is None or new is None else np.vstack([old, new])
        return replace(self.gp, n_points=len(self._old) + len(self._new), points=points)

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
                    f"about new ones. {cure}"
                ) from error
            raise ValueError(
                f"The model's {name} fails at X_new, whose rows count from {self._new[0]} here: "
                f"{error} ({type(error).__name__}). Keep to points where it is defined"
                + ("." if name == "kernel" else f", or pass `{name}`.")
            ) from error

    def _kernel_parts(self, component: BaseCovariance | None) -> dict[str, Translation]:
        signal, rest = self._rebind(_split(self._definition.cov_func, component))
        if isinstance(self._definition.sigma, cov.BaseCovariance):
            rest += self._rebind(summands(self._definition.sigma))
        self._has_rest = any(type(part) is not cov.WhiteNoise for part in rest)
        cure = (
            "Make that a function of X, move white noise to `sigma`, or pass the other summands "
            "as `component`."
        )
        return {
            "signal": self._extended(lambda points: translate_sum(signal, points), "kernel", cure),
            "rest": translate_sum(rest, self._own),
        }

    def _mean_parts(self, given: Noise | None) -> dict[str, Part]:
        own = self._rebind(self._definition.mean_func)
        count = self.shape[0] if self.replicates else None
        if given is not None or own is None:
            given = 0.0 if given is None else self._rebind(given)
            return {"given mean": per_point(given, "`mean`", self._new_points, "X_new", count)}
        cure = "Pass `mean`, a scalar or a value for each row of X_new."
        return {
            "mean": self._extended(
                lambda x: per_point(own, "The mean", x, "X", count), "mean", cure
            )
        }

    def _noise_parts(self, given: Noise | None, is_wanted: bool) -> dict[str, Part]:
        own, parts = self._rebind(self._definition.sigma), {}
        if is_wanted and given is None:
            cure = "Pass `sigma`, a scalar or a value for each row of X_new."
            return {"noise": self._extended(lambda x: _noise(own, "sigma", x), "sigma", cure)}
        if is_wanted:
            parts["given noise"] = _noise(self._rebind(given), "`sigma`", self._new_points, "X_new")
        # A function of X that is not needed is not called.
        if isinstance(own, cov.BaseCovariance) or not callable(own):
            parts["training noise"] = _noise(own, "sigma", self._own)
        return parts

    def _at_new_points(
        self, draw: Point, used: AtDraw, count: int, nugget: np.ndarray
    ) -> Iterator[AtNewPoints]:
        (training, training_mean, likelihood), tails = used, used.likelihood.noise.tails
        weights = likelihood.noise.latent if tails else 1.0
        for share in [1] * count if self.is_random else [count]:
            terms = self._terms(draw)
            mean = terms["mean"][..., self._new] if "mean" in terms else terms["given mean"]
            noise = terms["noise"].at(self._new) if "noise" in terms else terms.get("given noise")
            _require_finite(mean, *(noise.covariance if noise else ()))
            if "mean" in terms:
                self._agreement.require_mean(training, training_mean, terms["mean"])
            if own := terms.get("noise", terms.get("training noise")):
                self._agreement.require_noise(training, nugget, own, "noise" in terms, weights)
            if noise is None:
                yield AtNewPoints(mean, None, 0.0, None, share)
                continue
            scales = noise.covariance.noise if tails else 0.0
            variances = noise.covariance.noise - scales + self._definition.jitter
            noise = Matrix(noise.formula, noise.covariance._replace(noise=variances))
            yield AtNewPoints(mean, noise, scales, tails, share)

    def __call__(self, visit: Visit, repeats: int = 1) -> Extended:
        """Evaluate for a visit's draws, each of which counts so many times."""
        signal, rest = self._kernels(visit.draw).values()
        _require_finite(*signal.covariance)
        self._agreement.require_kernel(visit.gp.inputs, signal, rest)
        nugget = signal.covariance.noise[self._old] + rest.covariance.noise[self._old]
        return Extended(
            signal.at(np.concatenate([self._old, self._new])),
            rest.at(self._old) if self._has_rest else None,
            self._at_new_points(visit.draw, visit.gp, repeats * len(visit.places), nugget),
        )
