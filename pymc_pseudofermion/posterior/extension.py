"""A model's GP, extended to new points."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pymc.gp import cov

from ..backends import Covariance
from ..backends.array_formula import kernel_diagonal, kernel_matrix
from ..formula import Formula
from ..kernels import summands, translate_sum
from ..model_graph import DrawFunction, gp_tensors, observed_gps
from ..ops import check_lengths
from ..sampler.target import GPValues
from ..tensors import as_float_tensor, check_finite, known_shape, known_value, per_point

_NEEDS_POINTWISE = (
    "cannot be extended to new points, as its value at one point depends on the other rows of X. "
    "Compute statistics such as X.mean() once, outside the function."
)


class Matrix(NamedTuple):
    """A covariance matrix, by its formula and its numbers."""

    formula: Formula
    covariance: Covariance

    def variances(self) -> np.ndarray:
        features, scalars, white = self.covariance
        return kernel_diagonal(self.formula, features, scalars) + white

    def corner(self, rows: np.ndarray) -> np.ndarray:
        some = self.covariance.features[:, rows]
        return kernel_matrix(self.formula, some, some, self.covariance.scalars)


class Extended(NamedTuple):
    """The numbers at one draw, for N training points and M new ones."""

    training: GPValues
    #: What is predicted, on the N + M points.
    signal: Matrix
    #: The training kernel's other summands, on the N points, without any white noise.
    rest: Matrix | None
    #: The noise that was asked for, on the M points.
    noise: Matrix | None
    mean: np.ndarray


def chosen_gps(model: Any, var_name: str | None) -> list[Any]:
    gps = observed_gps(model)
    if chosen := [rv for rv in gps if var_name in (None, rv.name)]:
        return chosen
    if gps:
        names = [rv.name for rv in gps]
        raise ValueError(f"The model has no GP named {var_name!r}. Use one of {names}.")
    raise ValueError("The model has no GPHyperPrior with `observed`. Pass the one that you fitted.")


def training_values(arrays: Sequence[np.ndarray]) -> GPValues:
    """Assemble the values of `gp_tensors`."""
    *covariance, mean, observed = arrays
    values = check_lengths(GPValues(Covariance(*covariance), observed - mean))
    if not values.is_valid():
        raise ValueError(
            "At a draw of the trace, the GP's noise is not positive or its inputs are not finite. "
            "Use the model that the trace was sampled from."
        )
    return values


def _new_points(X_new: Any, width: int) -> np.ndarray:
    tensor = as_float_tensor(X_new, "X_new")
    if (points := known_value(tensor)) is None:
        raise ValueError("X_new is random or symbolic. Pass an array.")
    points = points[:, None] if points.ndim == 1 and width == 1 else points
    if points.ndim != 2 or points.shape[1] != width or not len(points):
        raise ValueError(
            f"X_new has shape {points.shape}, but the training X has {width} columns. Give it the "
            f"shape (M, {width}), with at least one row."
        )
    check_finite(tensor, "X_new", "Drop those rows, or fill them in.")
    return points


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
                "and pass one of them or a sum of them."
            )
        del rest[place]
    return summands(component), rest


def _holds_a_vector(value: Any, points: np.ndarray) -> bool:
    """Say whether a kernel, a function or an array is tied to a certain number of rows."""
    try:
        # No vector fits both.
        for count in (2, 3):
            some = pt.constant(points[np.arange(count) % len(points)])
            if isinstance(value, cov.BaseCovariance):
                translate_sum([value], some)
            else:
                known_value(per_point(value, "It", some))
    except ValueError as error:
        # Other faults are reported where the real points meet them.
        return "shape" in str(error).lower() or "broadcast" in str(error).lower()
    return False


class Extension:
    """Evaluates one GP at a draw, on its training points and on `X_new`.

    The arguments are those of `predict`.
    """

    def __init__(
        self,
        model: Any,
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
        if sigma is not None and not pred_noise:
            raise ValueError("`sigma` is the noise of new observations. Also pass pred_noise=True.")
        if component is not None and pred_noise:
            raise ValueError("A component has no noise. Drop `component` or `pred_noise`.")
        self.name, self.term, self._source = rv.name, rv.owner.op.term, rv.owner.op.source
        source = self._source
        self.n_training, width = known_shape(source.points, "X")
        #: Shape (M, d).
        self.points = _new_points(X_new, width)
        self._new = pt.constant(self.points)
        self.all_points = pt.concatenate([source.points, self._new])
        self._formulas: dict[str, Formula] = {}
        self._tensors: dict[str, list[Any]] = {"training": gp_tensors(model, rv)}
        self._agreements: list[str] = []

        self._add_kernels(component)
        if mean is None and component is None and source.mean_func is not None:
            self._tensors["mean"] = [self._extended(source.mean_func, "mean")]
        else:
            self._tensors["mean"] = [self._given(0.0 if mean is None else mean, "mean")]
        if pred_noise:
            self._add_noise(sigma)
        self._function = DrawFunction(model, [x for part in self._tensors.values() for x in part])
        #: The free variables that the result depends on.
        self.names = [variable.name for variable in self._function.variables]

    def coordinates(self) -> dict[str, Any]:
        return {f"x{index}": ("point", column) for index, column in enumerate(self.points.T)}

    def _add_matrix(self, key: str, parts: Sequence[Any], points: Any, extra: Any = 0.0) -> None:
        self._formulas[key], features, scalars, white = translate_sum(parts, points)
        diagonal = pt.zeros((points.shape[0],), dtype="float64") + extra
        self._tensors[key] = [features, scalars, diagonal if white is None else diagonal + white]

    def _add_kernels(self, component: Any) -> None:
        kernel, noise = self._source.cov_func, self._source.sigma
        signal, rest = _split(kernel, component)
        if _holds_a_vector(kernel if component is None else component, self.points):
            raise ValueError(
                "The kernel holds a value for each training point, so it is not defined at new "
                "ones. Make that a function of X, move white noise to `sigma`, or pass the other "
                "summands as `component`."
            )
        self._add_matrix("signal", signal, self.all_points)
        rest += summands(noise) if isinstance(noise, cov.BaseCovariance) else []
        if rest := [part for part in rest if type(part) is not cov.WhiteNoise]:
            self._add_matrix("rest", rest, self._source.points)

    def _given(self, value: Any, name: str) -> Any:
        return per_point(value, f"`{name}`", self._new, "X_new")

    def _require_extendable(self, value: Any, name: str) -> None:
        if _holds_a_vector(value, self.points):
            raise ValueError(
                f"The model's {name} has a value for each training point, which says nothing "
                f"about new ones. Pass `{name}`, a scalar or a value for each row of X_new."
            )

    def _extended(self, value: Any, name: str) -> Any:
        """Return the model's own mean or sigma at the new points."""
        self._require_extendable(value, name)
        on_both, own = (per_point(value, name, x) for x in (self.all_points, self._source.points))
        self._agreements.append(name)
        self._tensors[f"{name} twice"] = [on_both[: own.shape[0]], own]
        return on_both[own.shape[0] :]

    def _add_noise(self, sigma: Any) -> None:
        noise, jitter = self._source.sigma if sigma is None else sigma, self._source.jitter
        if isinstance(noise, cov.BaseCovariance):
            if sigma is None:
                self._require_extendable(noise, "sigma")
            self._add_matrix("noise", [noise], self._new, np.float64(jitter))
            return
        sd = self._extended(noise, "sigma") if sigma is None else self._given(sigma, "sigma")
        if (known := known_value(sd)) is not None and known.min() < 0:
            raise ValueError(f"sigma is an sd, but its least value is {known.min():g}.")
        self._add_matrix("noise", [], self._new, sd**2 + np.float64(jitter))

    def __call__(self, draw: Mapping[str, Any]) -> Extended:
        flat = iter(self._function(draw))
        arrays = {key: [next(flat) for _ in part] for key, part in self._tensors.items()}
        training = training_values(arrays["training"])
        if not all(np.isfinite(x).all() for part in arrays.values() for x in part):
            raise ValueError(
                "The kernel, the mean or the noise is not finite at some of X_new. Keep to the "
                "region where the model's functions are defined."
            )
        for name in self._agreements:
            one, other = arrays[f"{name} twice"]
            if np.abs(one - other).max() > 1e-9 * np.abs(other).max():
                raise ValueError(f"The model's {name} {_NEEDS_POINTWISE}")
        found = {key: Matrix(f, Covariance(*arrays[key])) for key, f in self._formulas.items()}
        rows = np.arange(0, len(training.residual), max(1, len(training.residual) // 24))
        whole = Matrix(self.term.formula, training.covariance).corner(rows)
        parts = sum(found[key].corner(rows) for key in ("signal", "rest") if key in found)
        if np.abs(parts - whole).max() > 1e-8 * np.abs(whole).max():
            raise ValueError(f"The kernel {_NEEDS_POINTWISE}")
        [mean] = arrays["mean"]
        return Extended(training, found["signal"], found.get("rest"), found.get("noise"), mean)
