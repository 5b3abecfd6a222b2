"""The values that a function of a model's variables takes at the edges of their priors."""

from collections.abc import Iterator
from itertools import product

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from .tensors import is_random, known_shape, known_value, nearest, substituted

# On the sampler's scale. A logit this large is within rounding of its bound.
_FAR = 40.0
# With more variables there are too many corners to try.
_MOST_VARIABLES = 4


def extreme_values(scalar: TensorVariable) -> Iterator[float]:
    """Yield its value if it is fixed, and else those at the corners of its variables' supports.

    Only continuous variables of the enclosing model count. With any others nothing is yielded.
    """
    model, variables = pm.Model.get_context(error_if_none=False), nearest([scalar], is_random)
    free = [] if model is None else [rv for rv in model.free_RVs if rv.dtype.startswith("float")]
    if len(variables) > _MOST_VARIABLES or not set(variables) <= set(free):
        return
    for corner in product((-_FAR, _FAR), repeat=len(variables)):
        swaps = {}
        for rv, far in zip(variables, corner, strict=True):
            value, transform = model.rvs_to_values[rv], model.rvs_to_transforms[rv]
            if value.type.shape != rv.type.shape:
                return
            edge = pt.constant(np.full(known_shape(rv, rv.name), far, rv.dtype))
            edge = edge if transform is None else transform.backward(edge, *rv.owner.inputs)
            swaps[rv] = edge.astype(rv.dtype)
        with np.errstate(all="ignore"):
            found = known_value(substituted([scalar], swaps)[0])
        if found is not None:
            yield float(found)
