"""Running a backend's code on eight points, to compile it."""

from collections.abc import Callable

import numpy as np

from ..formula import Formula
from ..systems import KernelValues, Operator


def rehearse(
    operator_at: Callable[[KernelValues], Operator], formula: Formula, forces: bool = True
) -> None:
    """Make each kind of call that a chain makes, with or without exact `forces`."""
    # All points are alike, so even a formula that is not mirrored is symmetric.
    block, features = np.arange(1.0, 25.0).reshape(3, 8), np.ones((formula.n_features, 8))
    with np.errstate(all="ignore"):
        operator = operator_at(KernelValues(features, np.ones(formula.n_scalars), block[0]))
        for rows in (1, 2, 3):
            operator.product(operator.device.put(block[:rows]))
        if forces:
            operator.quadratic_form(operator.device.put(block[:2]), np.ones(2))
