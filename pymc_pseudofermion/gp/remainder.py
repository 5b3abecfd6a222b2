"""The exact accept step of a guided proposal.

With ``B = G A Gᵀ`` and ``z = G r``, the remainder is ``Δ = ½ zᵀ(B⁻¹ - I) z + ½ ψᵀBψ - tilt``. The
surrogate times exp(-Δ) has the exact posterior as its marginal over ψ, whatever G and the tilt are.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..linalg.solvers import Solving
from ..systems import Pseudofermion
from .surrogate import Snapshot

#: One for each GP.
Pseudofermions = tuple[Pseudofermion, ...]


class Remainder(NamedTuple):
    """Δ at one θ without its ψ part, and any ψ that was drawn there and is still unused."""

    value: float
    unused: Pseudofermions = ()


def draw_pseudofermions(
    snapshot: Snapshot, count: int, rng: np.random.Generator, solving: Solving
) -> list[Pseudofermions]:
    """Draw every GP's ψ given θ, `count` times. May raise `SolveError`."""
    by_gp = [x.remainder(solving, n_fresh=count, rng=rng).fresh for x in snapshot.systems]
    return list(zip(*by_gp, strict=True))


def evaluate_remainder(
    snapshot: Snapshot,
    solving: Solving,
    given: Sequence[Pseudofermions] = (),
    rng: np.random.Generator | None = None,
) -> tuple[Remainder, np.ndarray]:
    """Return the remainder, and the whole of Δ for each `given` ψ. May raise `SolveError`.

    Given `rng`, it also draws a ψ. That root shares the solve's products, so it costs little, and
    it is independent of everything that decides whether the move is accepted.
    """
    value, energies, unused = -snapshot.tilt, np.zeros(len(given)), list[Pseudofermion]()
    for index, system in enumerate(snapshot.systems):
        terms = system.remainder(
            solving,
            residuals=[snapshot.residuals[index]],
            given=[of_gps[index] for of_gps in given],
            n_fresh=int(rng is not None),
            rng=rng,
        )
        value += 0.5 * terms.of_residuals[0]
        energies += terms.energies
        unused += terms.fresh
    return Remainder(value, tuple(unused)), value + 0.5 * energies


def surrogate_error(snapshot: Snapshot, rng: np.random.Generator, solving: Solving) -> float:
    """Estimate the surrogate's log density less the true one. May raise `SolveError`."""
    value = evaluate_remainder(snapshot, solving)[0].value
    return sum((0.5 * system.log_det_error(rng, solving) for system in snapshot.systems), value)
