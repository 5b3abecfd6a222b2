"""The exact accept step of a guided proposal.

With ``B = G A Gᵀ`` and ``z = G r``, the remainder is ``Δ = ½ zᵀ(B⁻¹ - I) z + ½ ψᵀBψ - tilt``. The
surrogate times exp(-Δ) has the exact posterior as its marginal over ψ, whatever G and the tilt are.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..backends import KernelValues
from ..linalg.multishift import Task
from ..linalg.solvers import Accuracy, VecchiaSolver
from ..runtime.unsaved import Unsaved
from .inputs import covariance_of
from .surrogate import Surrogate

# With so many, the estimate's noise is a third of what ψ adds to a jump between modes.
_DETERMINANT_PROBES = 8


class Field(NamedTuple):
    """One GP's ψ, shape (N,), with ψᵀBψ at the θ for which it was drawn."""

    psi: np.ndarray
    energy: float


class Anchor(NamedTuple):
    """What is known at one θ: Δ without its ψ part, any unused ψ of each GP, and their solvers."""

    remainder: float
    fields: tuple[Field, ...]
    solvers: Unsaved[VecchiaSolver]


def _field(solver: VecchiaSolver, rng: np.random.Generator) -> Task[Field]:
    normals = solver.device.put(rng.standard_normal(solver.size))
    psi, energy = yield from solver.inverse_root(normals)
    return Field(solver.device.get(psi), energy)


def _solver(
    surrogate: Surrogate, index: int, accuracy: Accuracy, covariance: KernelValues
) -> VecchiaSolver:
    factor, density = surrogate.factor(index, covariance), surrogate.density
    operator = density.plans[index].operator(covariance)
    return VecchiaSolver(operator, accuracy, density.work, factor.on(operator.device))


def solvers_at(
    surrogate: Surrogate, accuracy: Accuracy, position: np.ndarray
) -> Unsaved[VecchiaSolver]:
    """Return each GP's solver. May raise `SolveError`."""
    covariances = enumerate(surrogate.density.covariances(position))
    return Unsaved(_solver(surrogate, index, accuracy, x) for index, x in covariances)


def draw_fields(
    solvers: Sequence[VecchiaSolver], count: int, rng: np.random.Generator
) -> list[tuple[Field, ...]]:
    """Draw every GP's ψ given θ, `count` times. May raise `SolveError`."""
    by_gp = [solver.run([_field(solver, rng) for _ in range(count)]) for solver in solvers]
    return list(zip(*by_gp, strict=True))


def evaluate_remainder(
    surrogate: Surrogate,
    accuracy: Accuracy,
    position: np.ndarray,
    probes: Sequence[Sequence[Field]],
    rng: np.random.Generator | None,
) -> tuple[Anchor, np.ndarray]:
    """Return the anchor at `position`, and Δ there for each ψ in `probes`. May raise `SolveError`.

    Given `rng`, the anchor also gets its own ψ. That root shares the solve's products, so it
    costs little, and it is independent of everything that decides whether the move is accepted.
    """
    density, guide = surrogate.density, surrogate.guide
    solvers, fields, energies = [], [], np.zeros(len(probes))
    remainder = -guide.tilt_at(position)[0]
    for index, inputs in enumerate(density.inputs(position)):
        solver = _solver(surrogate, index, accuracy, covariance_of(inputs))
        tasks: list[Task] = [solver.data_remainder(solver.device.put(inputs.residual))]
        tasks += [solver.quadratic(solver.device.put(probe[index].psi)) for probe in probes]
        tasks += [] if rng is None else [_field(solver, rng)]
        data, *others = solver.run(tasks)
        solvers.append(solver)
        remainder += 0.5 * data
        energies += others[: len(probes)]
        fields += others[len(probes) :]
    return Anchor(remainder, tuple(fields), Unsaved(solvers)), remainder + 0.5 * energies


def surrogate_error(
    surrogate: Surrogate, accuracy: Accuracy, position: np.ndarray, rng: np.random.Generator
) -> float:
    """Estimate the surrogate's log density less the true one. May raise `SolveError`."""
    anchor, _ = evaluate_remainder(surrogate, accuracy, position, [], None)
    error = anchor.remainder
    for solver in anchor.solvers:
        signs = solver.device.put(rng.choice([-1.0, 1.0], (_DETERMINANT_PROBES, solver.size)))
        error += 0.5 * float(np.mean(solver.run([solver.log_determinant(row) for row in signs])))
    return error
