"""A PyMC model, compiled for the sampler, with no dense logp in it."""

import math
import pickle
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.pytensorf import compile as compile_function
from pymc.pytensorf import rewrite_pregrad
from pytensor.compile import Function
from pytensor.graph.op import Op
from pytensor.graph.traversal import ancestors
from pytensor.link.c.type import Generic
from pytensor.tensor import TensorVariable

from ..bridge.aliases import Point
from ..bridge.tensors import refuse_minibatches, refuse_randomness
from ..gp.density import Action, Evaluation, MeanAction, Place, Roles
from ..gp.inputs import Arrays, check_lengths, flattened, unflatten
from ..gp.observed import ObservedGP
from ..likelihoods.combined import GPLikelihood
from ..likelihoods.moves import LatentMoves, Likelihoods
from ..runtime.digests import digest_of
from .distribution import likelihood_of
from .fingerprints import Fingerprints
from .graph import all_gps, density_terms, gp_tensors, present_gp
from .ops import ActionOp, MeanActionOp
from .ownership import Ownership, sliced_entries

#: Each variable's part of a flat vector, its shape and its dtype.
Layout = Sequence[tuple[slice, tuple[int, ...], str]]


def _sampled_gps(model: pm.Model) -> list[TensorVariable]:
    refuse_minibatches([*density_terms(model), *model.rvs_to_values.values()])
    gps = all_gps(model)
    if not gps:
        raise ValueError(
            "PseudofermionGibbsHMC needs a GPHyperPrior in the model. Replace "
            "`gp.marginal_likelihood(...)` by `GPHyperPrior(..., observed=y)`, and pass no "
            "`total_size`."
        )
    for rv in gps:
        if rv in model.free_RVs or rv.ndim > 2:
            raise ValueError(
                f"PseudofermionGibbsHMC needs one observed vector for '{rv.name}'. Pass "
                "`observed=y`, of shape (N,) or (R, N); for a latent GP, use pm.gp.Latent."
            )
    return gps


def _reaching(tensors: Sequence[TensorVariable], model: pm.Model) -> set[str]:
    """Name the value variables that these tensors are computed from."""
    return {variable.name for variable in set(ancestors(tensors)) & set(model.value_vars)}


def _layout(dtypes: Mapping[str, str], point: Point) -> Layout:
    shapes = [np.shape(point[name]) for name in dtypes]
    ends = np.cumsum([math.prod(shape) for shape in shapes]).tolist()
    return list(zip(map(slice, [0, *ends], ends), shapes, dtypes.values(), strict=True))


def _split(vector: np.ndarray, layout: Layout) -> list[np.ndarray]:
    return [vector[part].astype(dtype).reshape(shape) for part, shape, dtype in layout]


class CompiledModel:
    """A model's functions of the value variables `variables` and of its others, for any data."""

    def __init__(self, model: pm.Model, variables: Sequence[TensorVariable]) -> None:
        gps, others = _sampled_gps(model), [x for x in model.value_vars if x not in variables]
        ownership = Ownership(model, gps, variables)
        variables, others = ownership.hyperparameters, [*ownership.owned, *others]
        self._slots, self._sliceable = ownership.slots, ownership.sliceable
        likelihoods = {slot.gp: likelihood_of(gps[slot.gp]) for slot in self._slots}
        self._kinds = {gp: likelihood.kinds for gp, likelihood in likelihoods.items()}
        self._term_names = {term.name for term in density_terms(model)}
        self._labels = {x.name: model.values_to_rvs[x].name for x in variables}
        #: Names and dtypes: of a position's variables, of the others, and of those among the
        #: others that the chain draws too.
        self.own = {variable.name: variable.dtype for variable in variables}
        self.others = {variable.name: variable.dtype for variable in others}
        self.owned = {variable.name: variable.dtype for variable in ownership.owned}

        logp = model.logp(vars=[x for x in density_terms(model) if x not in gps]).astype("float64")
        tensors = model.replace_rvs_by_values(
            [x for rv in gps for x in gp_tensors(model, rv).inputs]
        )
        refuse_randomness([logp, *tensors])
        all_inputs = unflatten(tensors)
        self._to_covariances = _reaching([x for gp in all_inputs for x in gp[:-1]], model)
        self._to_means = [
            _reaching([gp.residual], model) - self._to_covariances for gp in all_inputs
        ]
        self._gps_with_means = tuple(i for i, x in enumerate(self._to_means) if x & set(self.own))
        residuals = [[all_inputs[index].residual] for index in self._gps_with_means]

        # The Op is Python either way, and this mode calls it with the least overhead.
        settings = {"mode": "CVM", "on_unused_input": "ignore", "trust_input": True}
        arguments = [*variables, *others]

        def with_actions(op: Op, inputs: Sequence[Sequence[TensorVariable]]) -> Function:
            actions = [Generic()(f"action{index}") for index in range(len(inputs))]
            total = logp
            for arrays, action in zip(inputs, actions, strict=True):
                total = total - op(*arrays, action)[0]
            total = rewrite_pregrad(total)
            slopes = pt.grad(total, variables, disconnected_inputs="ignore")
            gradient = pt.concatenate([slope.ravel() for slope in slopes])
            return compile_function([*arguments, *actions], [total, gradient], **settings)

        with model:
            self.values = compile_function(arguments, [logp, *tensors], **settings)
            self.evaluate = with_actions(ActionOp(), all_inputs)
            self.given_covariances = with_actions(MeanActionOp(), residuals)
            if likelihoods:
                rest = [x for x in density_terms(model) if x not in {*gps, *ownership.carried}]
                terms = [x for likelihood in likelihoods.values() for x in likelihood.values]
                outputs = [model.logp(vars=rest), *model.replace_rvs_by_values(terms)]
                self._likelihoods = compile_function(arguments, outputs, **settings)
        self.fingerprints = Fingerprints(model, "CVM")

    def gps(self, model: pm.Model) -> list[ObservedGP]:
        """Describe the GPs with their present data, and refuse any other change to the model."""
        if added := sorted({term.name for term in density_terms(model)} - self._term_names):
            raise ValueError(
                f"The model has gained {added} since the step was made, which the step would "
                "ignore. Make a new PseudofermionGibbsHMC."
            )
        return [present_gp(model, rv) for rv in all_gps(model)]

    def roles(self, point: Point, gps: Sequence[ObservedGP]) -> Roles:
        """Say what each entry of a position reaches, if the variables have this point's shapes."""
        names = np.repeat(list(self.own), [np.size(point[name]) for name in self.own])
        groups = self._to_covariances, set[str]().union(*self._to_means)
        covariance, mean = (np.flatnonzero(np.isin(names, list(group))) for group in groups)
        is_outside = any(group & (self.others.keys() - self.owned) for group in groups)
        labels = [self._labels[name] for name in names]
        n_rows = sum(gps[gp].n_points * gps[gp].n_replicates for gp in self._gps_with_means)
        return Roles(labels, covariance, mean, self._gps_with_means, is_outside, n_rows)

    def _likelihoods_at(self, layout: Layout, place: Place) -> tuple[float, Likelihoods]:
        values = iter(self._likelihoods(*_split(place.position, layout), *place.others))
        logp = float(next(values))
        return logp, {gp: GPLikelihood.of(kinds, values) for gp, kinds in self._kinds.items()}

    def latents(self, point: Point) -> LatentMoves | None:
        """Return the moves of any latent variables, if all variables have this point's shapes."""
        names = [name for name in self.own for _ in range(np.size(point[name]))]
        sliced = sliced_entries(self._sliceable, names, {k: np.shape(point[k]) for k in self.owned})
        evaluate = partial(self._likelihoods_at, _layout(self.own, point))
        return LatentMoves(evaluate, self._kinds, self._slots, sliced) if self._slots else None

    def place(self, point: Point) -> Place:
        """Return a PyMC point in the sampler's form."""
        position = np.concatenate([np.ravel(point[name]) for name in self.own], dtype=float)
        return Place(position, tuple(np.array(point[k], dtype) for k, dtype in self.others.items()))

    def flat(self, place: Place) -> np.ndarray:
        """Return all that the chain draws as one vector, which begins with the position."""
        owned = map(np.ravel, place.others[: len(self.owned)])
        return np.concatenate([place.position, *owned], dtype=float)

    def density(self, model: pm.Model, point: Point) -> "ModelDensity":
        """Return the density with the model's present data, and the other variables of `point`."""
        layout, others = _layout(self.own | self.owned, point), self.place(point).others
        own, owned = layout[: len(self.own)], layout[len(self.own) :]
        gps = self.gps(model)
        return ModelDensity(self, gps, self.roles(point, gps), own, owned, others)


@dataclass(frozen=True, eq=False)
class ModelDensity:
    """The `SplitDensity` of a PyMC model."""

    compiled: CompiledModel
    gps: Sequence[ObservedGP]
    roles: Roles
    #: Those of a position's variables and of the owned others, in a flat vector.
    layout: Layout
    owned_layout: Layout
    others: tuple[np.ndarray, ...]

    def given(self, others: tuple[np.ndarray, ...]) -> "ModelDensity":
        return replace(self, others=others)

    @property
    def data_digest(self) -> str:
        values = (x.get_value(borrow=True) for x in self.compiled.values.get_shared())
        return digest_of(*(np.frombuffer(pickle.dumps(value), np.uint8) for value in values))

    def write(self, point: Point, flat: np.ndarray) -> dict[str, np.ndarray]:
        """Return a copy of a PyMC point with the values of a flat vector in it."""
        names, layout = self.compiled.own | self.compiled.owned, [*self.layout, *self.owned_layout]
        return {**point, **dict(zip(names, _split(flat, layout), strict=True))}

    def place_of(self, flat: np.ndarray) -> Place:
        """Return the place of a flat vector, with the present values of any further variables."""
        others = *_split(flat, self.owned_layout), *self.others[len(self.owned_layout) :]
        return Place(flat[: len(self.roles.names)], others)

    def rounded(self, position: np.ndarray) -> np.ndarray:
        """Return what a PyMC point, whose variables may have fewer bits, keeps of a position."""
        return np.concatenate([part.ravel() for part in self._split(position)], dtype=float)

    def _split(self, position: np.ndarray) -> list[np.ndarray]:
        return _split(position, self.layout)

    def values(self, position: np.ndarray) -> tuple[float, list[Arrays]]:
        logp, *arrays = self.compiled.values(*self._split(position), *self.others)
        return float(logp), [flattened(check_lengths(inputs)) for inputs in unflatten(arrays)]

    def evaluate(self, position: np.ndarray, actions: Sequence[Action]) -> Evaluation:
        return self._evaluation(self.compiled.evaluate, position, actions)

    def given_covariances(self, position: np.ndarray, actions: Sequence[MeanAction]) -> Evaluation:
        return self._evaluation(self.compiled.given_covariances, position, actions)

    def _evaluation(
        self, function: Function, position: np.ndarray, actions: Sequence[Action | MeanAction]
    ) -> Evaluation:
        logp, gradient = function(*self._split(position), *self.others, *actions)
        if not math.isfinite(logp + gradient.sum()):
            return Evaluation(position, -math.inf, np.zeros_like(position))
        return Evaluation(position, float(logp), gradient)
