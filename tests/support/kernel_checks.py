"""Comparing a translated kernel with a matrix that is computed without the package."""

from itertools import count

import numpy as np
import pytensor
import pytensor.tensor as pt
from numpy.testing import assert_allclose

from pymc_pseudofermion.kernels import translate
from pymc_pseudofermion.systems import KernelValues
from tests.support.backends import operator_of

# Two coordinates and an output label. The last location repeats the first.
X = np.column_stack([np.random.default_rng(0).uniform(-1, 1, (11, 2)), np.arange(11) % 3])
X[-1] = X[0]
THETA = np.random.default_rng(1).uniform(0.6, 1.8, 40)
SLOW_MODE = {"mode": "FAST_COMPILE", "on_unused_input": "ignore"}


def parameter_source(theta):
    """Return a function that hands out theta's entries, as a scalar or in a given shape."""
    places = count()

    def parameter(*shape):
        indices = [next(places) % len(THETA) for _ in range(int(np.prod(shape)))]
        return theta[np.reshape(indices, shape) if shape else indices[0]]

    return parameter


def pymc_matrix(recipe):
    """Return the function from theta to the matrix that the kernel itself gives."""
    theta = pt.tensor("theta", shape=THETA.shape)
    return pytensor.function([theta], recipe(parameter_source(theta))(X), **SLOW_MODE)


def check_kernel(recipe, backend_name, expected=None):
    """Check each entry, and a quadratic form's gradient by every parameter.

    `recipe` makes the kernel from a `parameter_source`; `expected` maps theta to its matrix.
    """
    expected = expected or pymc_matrix(recipe)
    theta = pt.tensor("theta", shape=THETA.shape)
    formula, *tensors, nugget = translate(recipe(parameter_source(theta)), pt.as_tensor(X))
    tensors.append(pt.zeros(len(X)) if nugget is None else nugget)
    covariance = KernelValues(*pytensor.function([theta], tensors, **SLOW_MODE)(THETA))
    operator, matrix = operator_of(backend_name, formula, covariance), expected(THETA)
    device, size = operator.device, np.abs(matrix).max()
    # PyMC's expanded square leaves errors of 1e-15 under a root of 1e-12.
    for rows in np.split(np.arange(-1, len(X)), 6):
        product = operator.product(device.put(np.eye(len(X))[rows]))
        assert_allclose(device.get(product), matrix[rows], rtol=1e-7, atol=1e-12 * size)

    block, weights = np.random.default_rng(2).standard_normal((2, len(X))), np.array([0.4, -1.0])
    slopes = operator.quadratic_form(device.put(block), weights)[1]
    linear = sum(pt.sum(tensor * slope) for tensor, slope in zip(tensors, slopes, strict=True))
    gradient = pt.grad(linear, theta, disconnected_inputs="ignore")
    differences = [
        weights
        @ np.diag(block @ (expected(THETA + step) - expected(THETA - step)) @ block.T)
        / 2e-4
        for step in 1e-4 * np.eye(len(THETA))
    ]
    tolerance = 1e-4 * (size + np.abs(differences).max())
    assert_allclose(
        pytensor.function([theta], gradient, **SLOW_MODE)(THETA), differences, 0, tolerance
    )
