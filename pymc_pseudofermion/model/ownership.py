"""Which of a step's variables are hyperparameters, and which belong to the likelihoods' moves."""

import math
from collections.abc import Iterable, Mapping, Sequence

import pymc as pm
from pytensor.tensor import TensorVariable

from ..bridge.tensors import nearest
from ..likelihoods.base import Slot
from ..likelihoods.moves import Entry
from .distribution import likelihood_of
from .graph import density_terms

# More parameters of the noise's scale than this are not worth a slice each.
_MOST_SLICED = 4


class Ownership:
    """Sorts the value variables `variables`, in a model with these `gps`."""

    def __init__(
        self, model: pm.Model, gps: Sequence[TensorVariable], variables: Sequence[TensorVariable]
    ) -> None:
        self._model, self._own = model, {model.values_to_rvs[x] for x in variables}
        #: The latent variables that move along with their likelihood's parameters.
        self.carried: list[TensorVariable] = []
        latents: dict[TensorVariable, tuple[int, int]] = {}
        elsewhere, scales, shapes = (list[TensorVariable]() for _ in range(3))
        for index, rv in enumerate(gps):
            elsewhere += rv.owner.op.dist_params(rv.owner)[:3]
            likelihood = likelihood_of(rv)
            for number, part in enumerate(likelihood.parts):
                tensors = dict(vars(part))
                if part.latent in likelihood.latents and part.latent in self._own:
                    latents[tensors.pop("latent")] = index, number
                    is_changed = type(model.rvs_to_transforms[part.latent]) is not type(
                        part.transform
                    )
                    self._refuse([part.latent] * is_changed, "its transform changed")
                if part.latent in latents and getattr(part, "carry", None):
                    self.carried.append(part.latent)
                    scales.append(tensors.pop("scales"))
                    elsewhere.append(tensors.pop("fixed"))
                    shapes += tensors.values()
                else:
                    elsewhere += tensors.values()
        others = [term for term in density_terms(model) if term not in gps]
        read = [x for y in others for x in ([y] if y in model.potentials else y.owner.inputs)]
        reached = self._read_by([*read, *elsewhere, *scales])
        self._refuse(reached & latents.keys(), "another term of the model reads it")
        to_rest, to_scales, to_shapes = map(self._read_by, (elsewhere, scales, shapes))
        shaping, scaling = to_shapes - to_rest, to_scales - to_rest
        apart = {*latents, *(shaping - scaling)}
        #: The value variables that make up a position, and those that come first in its others.
        self.hyperparameters = [x for x in variables if model.values_to_rvs[x] not in apart]
        self.owned = [x for x in variables if model.values_to_rvs[x] in apart]
        if not self.hyperparameters:
            raise ValueError(
                "The model has no hyperparameters beside the noise's own variables. Give the "
                "kernel's parameters or sigma a prior."
            )
        owned = [model.values_to_rvs[x] for x in self.owned]
        self.slots = [Slot(gp, part, owned.index(rv)) for rv, (gp, part) in latents.items()]
        #: The value variables that reach a carried likelihood's shape, such as ν, and its scales,
        #: and nothing else of any GP.
        self.sliceable = self._names(shaping), self._names(scaling if shaping else ())

    def _read_by(self, tensors: Iterable[TensorVariable]) -> set[TensorVariable]:
        return set(nearest(tensors, set(self._model.basic_RVs).__contains__)) & self._own

    def _names(self, rvs: Iterable[TensorVariable]) -> set[str]:
        return {self._model.rvs_to_values[rv].name for rv in rvs}

    @staticmethod
    def _refuse(latents: Iterable[TensorVariable], cause: str) -> None:
        for rv in latents:
            raise ValueError(
                f"PseudofermionGibbsHMC cannot draw '{rv.name}', since {cause}. Leave it as "
                "GPHyperPrior made it; a pm.Deterministic may read it."
            )


def sliced_entries(
    sliceable: tuple[set[str], set[str]],
    position: Sequence[str],
    owned: Mapping[str, tuple[int, ...]],
) -> tuple[Entry, ...]:
    """List the entries to slice, given each one's variable in a position, and the owned shapes."""
    tails, scales = sliceable
    wanted = tails | scales if sum(name in scales for name in position) <= _MOST_SLICED else tails
    return (
        *(Entry(None, index) for index, name in enumerate(position) if name in wanted),
        *(
            Entry(other, index)
            for other, (name, shape) in enumerate(owned.items())
            for index in range(math.prod(shape) if name in tails else 0)
        ),
    )
