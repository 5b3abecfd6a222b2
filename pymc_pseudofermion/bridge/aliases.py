"""The types of what users pass."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, TypeAlias, Union

import numpy as np
import xarray as xr
from narwhals.typing import IntoFrame, IntoSeries
from numpy.typing import ArrayLike
from pymc.gp.cov import BaseCovariance
from pytensor.graph.basic import Variable

if TYPE_CHECKING:
    from arviz import InferenceData

#: Numbers in any container, or a tensor.
Numbers: TypeAlias = Union[ArrayLike, Variable, IntoFrame, IntoSeries]  # noqa: UP007
#: A scalar, a value for each point, or a function of the points.
PerPoint: TypeAlias = Numbers | Callable[..., Numbers]
#: The noise's sd, or its kernel.
Noise: TypeAlias = PerPoint | BaseCovariance
Seed: TypeAlias = int | np.random.Generator | None
#: Variables' values by their names.
Point: TypeAlias = Mapping[str, np.ndarray]
#: What pm.sample returns: the first on PyMC 5, and the second on PyMC 6.
Trace: TypeAlias = Union["InferenceData", xr.DataTree]
#: A trace, its posterior alone, or one point.
Posterior: TypeAlias = Trace | xr.Dataset | Point
