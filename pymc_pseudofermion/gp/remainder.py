"""The exact accept step of a guided proposal.

With ``B = G A Gᵀ`` and ``z = G r``, the remainder is ``Δ = ½ zᵀ(B⁻¹ - I) z + ½ ψᵀBψ - tilt``. The
surrogate times exp(-Δ) has the exact posterior as its marginal over ψ, whatever G and the tilt are.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..backends import Block
from ..linalg.multishift import Task
from ..linalg.solvers import Accuracy, VecchiaSolver
from .actions import vecchia_solver
from .surrogate import Surrogate


class Field(NamedTuple):
    """One term's ψ, with ψᵀBψ at the θ for which it was drawn."""

    psi: Block
    energy: float


class Anchor(NamedTuple):
    """What is known at one θ: each term's solver, Δ without its ψ part, and an unused ψ.

    One that was restored from a checkpoint has no solvers, until they are needed.
    """

    solvers: list[VecchiaSolver]
    remainder: float
    fields: list[Field] | None


def _root(solver: VecchiaSolver, rng: np.random.Generator) -> Task:
    return solver.inverse_root(solver.device.put(rng.standard_normal(solver.size)))


def solvers_at(
    surrogate: Surrogate, accuracy: Accuracy, position: np.ndarray
) -> list[VecchiaSolver]:
    """Return each term's solver. May raise `SolveError`."""
    target = surrogate.target
    terms = zip(target.terms, surrogate.patterns, target.values(position)[1], strict=True)
    return [
        vecchia_solver(term, pattern, accuracy, surrogate.work, values.covariance)
        for term, pattern, values in terms
    ]


def draw_fields(anchor: Anchor, count: int, rng: np.random.Generator) -> list[list[Field]]:
    """Draw every term's ψ given θ, `count` times. May raise `SolveError`."""
    roots = [solver.run([_root(solver, rng) for _ in range(count)]) for solver in anchor.solvers]
    return [[Field(*root) for root in draw] for draw in zip(*roots, strict=True)]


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
    target = surrogate.target
    solvers, fields, energies = [], [], np.zeros(len(probes))
    remainder = -surrogate.tilt_at(position)[0]
    for index, values in enumerate(target.values(position)[1]):
        term, pattern = target.terms[index], surrogate.patterns[index]
        solver = vecchia_solver(term, pattern, accuracy, surrogate.work, values.covariance)
        tasks: list[Task] = [solver.data_remainder(solver.device.put(values.residual))]
        tasks += [solver.quadratic(probe[index].psi) for probe in probes]
        data, *others = solver.run(tasks if rng is None else [*tasks, _root(solver, rng)])
        solvers.append(solver)
        remainder += 0.5 * data
        energies += others[: len(probes)]
        fields += [Field(*root) for root in others[len(probes) :]]
    return Anchor(solvers, remainder, fields or None), remainder + 0.5 * energies
