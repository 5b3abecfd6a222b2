"""The distribution of a GP's observations, with the function itself integrated out."""

import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.distribution import Continuous, SymbolicRandomVariable
from pymc.distributions.shape_utils import rv_size_is_none
from pymc.gp.cov import BaseCovariance
from pymc.pytensorf import normalize_rng_param
from pytensor.graph.basic import Variable
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.utils import normalize_size_param

from ..backends import Backend, check_backend
from ..bridge.aliases import Noise, Numbers, PerPoint
from ..bridge.labels import Labels, Names, column_names
from ..bridge.mutable_data import check_data
from ..bridge.pymc_internals import register_logp, register_support_point, serial_number
from ..bridge.tensors import known_shape, known_value, refuse_minibatches
from ..gp.inputs import N_INPUTS, PARAMETER_AXES, as_parameters, from_parameters, signature
from ..gp.observed import ObservedGP
from ..kernels import translate
from ..likelihoods.base import Rows, Value
from ..likelihoods.combined import GPLikelihood, split_arguments
from ..likelihoods.gaussian import Gaussian
from ..linalg.solvers import Accuracy
from . import advice, arguments
from .definition import GPDefinition, outside_variables
from .ops import DenseActionOp, RootOp


def _full_shape(size: TensorVariable, mean: TensorVariable) -> tuple[TensorVariable, ...]:
    return tuple(mean.shape) if rv_size_is_none(size) else (*size, mean.shape[-1])


def _at_rows(tensor: TensorVariable, axes: str, rows: np.ndarray | slice, n: int) -> TensorVariable:
    """Keep these of the n points."""
    if "n" not in axes:
        return tensor
    # A mean may have an axis for the replicates.
    axes = axes.rjust(tensor.ndim, "r")
    tensor = pt.specify_shape(tensor, [n if axis == "n" else None for axis in axes])
    return tensor[tuple(rows if axis == "n" else slice(None) for axis in axes)]


def parameters_at(
    parameters: Sequence[TensorVariable],
    rows: np.ndarray | slice,
    n: int,
    likelihood: GPLikelihood | None,
) -> list[TensorVariable]:
    """Keep these of the n rows in the parameters that the density reads. A likelihood has them."""
    pairs = zip(parameters[:N_INPUTS], PARAMETER_AXES, strict=True)
    kept = [x if isinstance(rows, slice) else _at_rows(x, axes, rows, n) for x, axes in pairs]
    if likelihood:
        kept[-1] = likelihood.noise.variances + likelihood.noise.fixed
    return kept


def _likelihood(definition: GPDefinition, parameters: Sequence[TensorVariable]) -> GPLikelihood:
    if definition.kinds:
        return GPLikelihood.of(definition.kinds, iter(parameters[N_INPUTS:]))
    return GPLikelihood((Gaussian(scales=parameters[N_INPUTS - 1], fixed=pt.constant(0.0)),))


def likelihood_of(rv: TensorVariable) -> GPLikelihood:
    """Return a GP's likelihood, with the tensors that its node reads now."""
    return _likelihood(rv.owner.op.definition, rv.owner.op.dist_params(rv.owner))


def _before_draw() -> None:
    advice.refuse_fresh_draws(GPHyperPriorRV)


class GPHyperPriorRV(SymbolicRandomVariable):
    """Its parameters are those of `as_parameters`, and then `GPDefinition.variables`."""

    name = "gp_hyperprior"
    extended_signature = f"[rng],[size],{signature(PARAMETER_AXES)}->[rng],(n)"
    _print_name = ("GPHyperPrior", "\\operatorname{GPHyperPrior}")

    def __init__(
        self, *args: object, gp: ObservedGP, definition: GPDefinition, **kwargs: object
    ) -> None:
        self.gp, self.definition = gp, definition
        further = "".join(
            f",({','.join(f'v{index}_{axis}' for axis in range(variable.ndim))})"
            for index, variable in enumerate(definition.variables)
        )
        extended = GPHyperPriorRV.extended_signature.replace("->", f"{further}->")
        super().__init__(*args, extended_signature=extended, **kwargs)

    @classmethod
    def rv_op(
        cls,
        *params: TensorVariable,
        gp: ObservedGP,
        definition: GPDefinition,
        size: TensorVariable | None = None,
        rng: Variable | None = None,
    ) -> TensorVariable:
        outer = [normalize_rng_param(rng), normalize_size_param(size), *params]
        inner = [variable.type() for variable in outer]
        inner_rng, inner_size, mean = inner[:3]
        shape = _full_shape(inner_size, mean)
        normals = pm.Normal.dist(size=shape, rng=inner_rng, dtype="float64")
        draws = mean + RootOp(gp, _before_draw)(*from_parameters(inner[2:], normals))
        outputs = [normals.owner.outputs[0], _likelihood(definition, inner[2:]).recorded(draws)]
        return cls(inputs=inner, outputs=outputs, gp=gp, definition=definition)(*outer)

    def rebuild_rv(self, *params: TensorVariable, **kwargs: object) -> TensorVariable:
        return self.rv_op(*params, gp=self.gp, definition=self.definition, **kwargs)


@register_support_point(GPHyperPriorRV)
def _support_point(
    op: GPHyperPriorRV,
    rv: TensorVariable,
    rng: Variable,
    size: TensorVariable,
    mean: TensorVariable,
    *others: TensorVariable,
) -> TensorVariable:
    return pt.full(_full_shape(size, mean), mean)


@register_logp(GPHyperPriorRV)
def _logp(
    op: GPHyperPriorRV,
    values: Sequence[TensorVariable],
    rng: Variable,
    size: TensorVariable,
    *parameters: TensorVariable,
    **_: object,
) -> TensorVariable:
    advice.warn_of_dense_sampling(values[0])
    check_data([*values, *parameters])
    advice.refuse_uses_of_latents(op.definition)
    residual = _likelihood(op.definition, parameters).completed(values[0]) - parameters[0]
    dense = DenseActionOp(op.gp.formula)
    evaluate = dense if residual.ndim == 1 else pt.vectorize(dense, dense.gufunc_signature)
    action = evaluate(*from_parameters(parameters, residual))[0]
    return check_parameters(
        -action,
        ~pt.isinf(action),
        msg="the GP's inputs are finite, and its covariance is positive definite",
    )


class _Seen(NamedTuple):
    """What `GPHyperPrior` has found in the arguments that PyMC does not hand on to `dist`."""

    columns: Names
    labels: Labels
    #: Which rows have a value, unless all do.
    present: np.ndarray | None = None
    #: The number of replicates, if y has them.
    replicates: tuple[int, ...] = ()
    #: The likelihoods' arguments, if any are given, and the values of y that are not missing.
    given: dict[str, Value] | None = None
    y: np.ndarray | None = None


class GPHyperPrior(Continuous):
    """Observations of a Gaussian process with noise, ``y ~ N(mean(X), K(X, X) + diag(sigma²))``.

    It takes the place of ``pm.gp.Marginal(...).marginal_likelihood(...)``. Sample it with
    `PseudofermionGibbsHMC`, in linear memory. Any other sampler gets the true density by
    Cholesky, which needs N² memory.

    Parameters
    ----------
    name : str
    X : array_like or tensor, shape (N, d) or (N,)
        The inputs; may be ``pm.Data``, or a table, whose columns keep their names. Rows are
        paired by position, so arguments that have the same labels in another order are refused.
    cov_func : pm.gp.cov.Covariance
        Any nesting of the classes in ``pm.gp.cov``, `ChebyshevScale`, `Matern`, `OnSphere`,
        `PairKernel` and subclasses of your own. Its parameters may be random.
    sigma : scalar, array_like of shape (N,), callable of X, or pm.gp.cov.Covariance
        The noise's standard deviation, or its covariance, which needs a ``WhiteNoise`` part.
    mean_func : pm.gp.mean.Mean, callable of X, scalar or array_like of shape (N,), optional
        The default is zero. Replicates may each have their own, in the shape (R, 1) or (R, N). A
        function, here and in `sigma`, may be written in NumPy unless X is ``pm.Data`` or random.
    jitter : float, default 0
        A variance to add to the diagonal. ``pm.gp.Marginal`` adds 1e-6 by default.
    backend : {"auto", "numba", "keops", "grid", "hierarchical", "dense"} or a backend object
        What multiplies by the matrix. ``"auto"`` stores it if it is tiny, and otherwise takes the
        cheapest of Numba, FFTs on a regular grid, skeletons, and KeOps on a GPU that works.
    observed : array_like or tensor, shape (N,) or (R, N), optional
        Points whose value is missing are dropped, with a warning. R rows are independent
        replicates: each has a function of its own, from the same kernel and noise.
    nu : scalar, optional
        Makes the noise Student-t, with the scale `sigma` and these degrees of freedom, which may
        be random. The model gains the variable ``{name}_weights``, shape (N,), which is about 1
        for a usual point and near 0 for an outlier.
    lower, upper : scalar or array_like of shape (N,), optional
        Censoring: a value at a bound means "at or beyond it". The model gains the variable
        ``{name}_excess``, which says how far beyond its bound each such value lies.
    dims : str or pair of str, optional
        The name of the points' dimension, after that of any replicates.
    """

    rv_type = GPHyperPriorRV
    rv_op = GPHyperPriorRV.rv_op

    def __new__(
        cls,
        name: str,
        X: Numbers,
        cov_func: BaseCovariance,
        sigma: Noise,
        *,
        observed: Numbers | None = None,
        nu: Numbers | None = None,
        lower: Numbers | None = None,
        upper: Numbers | None = None,
        dims: arguments.Dims = None,
        **kwargs: object,
    ) -> TensorVariable:
        points, n = arguments.input_points(X)
        given, kwargs = split_arguments({"nu": nu, "lower": lower, "upper": upper, **kwargs})
        by_point = {"observed": observed, **given, "sigma": sigma}
        by_point |= {"cov_func": cov_func, "mean_func": kwargs.get("mean_func")}
        labels, present = arguments.row_labels(X, n, by_point, dims), None
        replicates: tuple[int, ...] = ()
        if observed is not None:
            observed, present = arguments.observations(observed, n)
            replicates = known_shape(pt.as_tensor(observed), "observed")[:-1]
        kwargs["dims"] = kept_dims = arguments.observed_dims(dims, (*replicates, n), present, name)
        if present is not None:
            warnings.warn(
                f"Dropped {n - present.sum()} of the {n} rows of '{name}', whose observed value is "
                "missing. That does not change the posterior; `predict` gives estimates for them.",
                stacklevel=2,
            )
        if replicates:
            arguments.check_replicates(X, by_point["observed"], by_point["mean_func"], dims)
        y = known_value(observed) if given and isinstance(observed, Variable) else observed
        kwargs["_seen"] = _Seen(column_names(X), labels, present, replicates, given, y)
        rv = super().__new__(cls, name, points, cov_func, sigma, observed=observed, **kwargs)
        dim = kept_dims[-1] if kept_dims and arguments.last_dim(dims) else None
        numbers = range(n) if present is None else np.flatnonzero(present).tolist()
        likelihood_of(rv).register(name, dim, numbers)
        return rv

    @classmethod
    def dist(
        cls,
        X: Numbers,
        cov_func: BaseCovariance,
        sigma: Noise,
        *,
        mean_func: PerPoint | None = None,
        jitter: float = 0.0,
        backend: str | Backend = "auto",
        _seen: _Seen | None = None,
        **kwargs: object,
    ) -> TensorVariable:
        """Make the distribution outside a model. The arguments are those of the class."""
        if names := sorted(split_arguments(kwargs)[0]):
            raise TypeError(
                f"{names} add variables to a model, which `.dist` cannot do. Call "
                "GPHyperPrior(name, ...) inside the model."
            )
        points, n = arguments.input_points(X)
        arguments.check_roles(cov_func, sigma, mean_func)
        if _seen is None:
            by_point = {"sigma": sigma, "cov_func": cov_func, "mean_func": mean_func}
            _seen = _Seen(column_names(X), arguments.row_labels(X, n, by_point))
        columns, labels, present, replicates, given, y = _seen
        mean_func = arguments.filled(mean_func, "The mean", present)
        sigma = arguments.filled(sigma, "sigma", present)
        since = serial_number(pt.scalar())
        sd, noise_kernel = (0.0, sigma) if isinstance(sigma, BaseCovariance) else (sigma, None)
        formula, features, scalars, nugget = translate(cov_func, points, noise_kernel)
        count = replicates[0] if replicates else arguments.rows_asked_for(kwargs.get("shape"))
        mean = arguments.mean_values(mean_func, points, count)
        noise, scales = arguments.noise_variances(sd, nugget, jitter, points)
        parameters = as_parameters(mean, features=features, scalars=scalars, noise=noise)
        variables = outside_variables([points, *parameters], since)
        refuse_minibatches(variables)
        check_data(parameters)
        arguments.check_kernel(formula, features, scalars)
        arguments.warn_of_unused_columns(points, cov_func, sigma, mean_func)
        rows = slice(None) if present is None else np.flatnonzero(present)
        for kernel in (cov_func, sigma):
            arguments.refuse_swapped_columns(kernel, columns)
        likelihood = None
        if given:
            fixed = np.full(n, float(jitter)) + (pt.zeros(n) if nugget is None else nugget)
            likelihood = arguments.likelihood(given, Rows(n, rows, y, scales, fixed), sigma)
            variables = [*likelihood.values, *variables]
        definition = GPDefinition(
            points,
            rows,
            columns,
            labels,
            cov_func,
            sigma,
            mean_func,
            jitter,
            variables,
            likelihood.kinds if likelihood else (),
        )
        # Rows go only now, so that vectors inside the kernel need no care.
        parameters = parameters_at(parameters, rows, n, likelihood)
        n = n if present is None else int(present.sum())
        gp = ObservedGP(formula, check_backend(backend), n, definition.observed_points(points))
        if gp.backend is not None:
            # A backend that does not suit the points says so now.
            gp.plan(None, Accuracy().tol)
        return super().dist([*parameters, *variables], gp=gp, definition=definition, **kwargs)
