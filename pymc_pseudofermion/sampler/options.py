"""The user's choices, checked."""

from dataclasses import dataclass
from numbers import Integral, Real

import numpy as np

from ..linalg.solvers import Accuracy

PROPOSALS = ("auto", "guided", "nuts", "leapfrog", "implicit", "random_walk")
DETERMINANTS = ("pseudofermion", "exact")


def check_count(name: str, value: object, least: int, optional: bool = False) -> None:
    if not ((optional and value is None) or (isinstance(value, Integral) and int(value) >= least)):
        raise ValueError(f"`{name}` must be an integer of at least {least}, not {value!r}.")


def check_flag(name: str, value: object) -> None:
    """Refuse what only looks like a truth value. Any text, "False" too, would count as true."""
    if not (value is None or (isinstance(value, Real | np.bool_) and value in (0, 1))):
        raise ValueError(f"`{name}` must be True or False, not {value!r}.")


def _check_between(name: str, value: object, low: float, high: float) -> None:
    if not (isinstance(value, Real) and low < float(value) < high):
        raise ValueError(f"`{name}` must lie strictly between {low} and {high}, not {value!r}.")


def check_accuracy(tol: float, n_poles: int | None, max_cg_iterations: int) -> Accuracy:
    _check_between("tol", tol, 0, 0.01)
    check_count("n_poles", n_poles, 1, optional=True)
    check_count("max_cg_iterations", max_cg_iterations, 1)
    return Accuracy(tol, n_poles, max_cg_iterations)


@dataclass(frozen=True)
class Vecchia:
    """The low-rank-plus-Vecchia preconditioner.

    Parameters
    ----------
    n_landmarks : int, optional
        The rank k of the low-rank part. By default warm-up picks it.
    n_neighbors : int, optional
        The number m of neighbours of each point. By default warm-up picks it.
    """

    n_landmarks: int | None = None
    n_neighbors: int | None = None

    def __post_init__(self) -> None:
        check_count("n_landmarks", self.n_landmarks, 0, optional=True)
        check_count("n_neighbors", self.n_neighbors, 0, optional=True)


@dataclass(frozen=True)
class Nystrom:
    """The randomised Nyström preconditioner.

    Parameters
    ----------
    rank : int
        The rank of the sketch; at most N is used.
    refresh_every : int
        The number of iterations for which one sketch is kept.
    """

    rank: int = 500
    refresh_every: int = 5

    def __post_init__(self) -> None:
        check_count("rank", self.rank, 1)
        check_count("refresh_every", self.refresh_every, 1)


Preconditioner = Vecchia | Nystrom | None


def check_preconditioner(choice: str | Vecchia | Nystrom) -> Preconditioner:
    by_name: dict[str, Preconditioner] = {
        "auto": Vecchia(),
        "vecchia": Vecchia(),
        "nystrom": Nystrom(),
        "none": None,
    }
    if isinstance(choice, Vecchia | Nystrom):
        return choice
    if isinstance(choice, str) and choice in by_name:
        return by_name[choice]
    raise ValueError(
        f"Unknown preconditioner {choice!r}. Use one of {list(by_name)}, Vecchia(...) or "
        "Nystrom(...)."
    )


@dataclass(frozen=True)
class Options:
    """The arguments of `PseudofermionGibbsHMC`, which documents them."""

    proposal: str
    determinant: str
    step_size: float | None
    n_steps: int | None
    adapt: bool
    target_accept: float
    max_treedepth: int
    preconditioner: Preconditioner
    accuracy: Accuracy

    def __post_init__(self) -> None:
        if self.proposal not in PROPOSALS:
            raise ValueError(f"Unknown proposal {self.proposal!r}. Use one of {list(PROPOSALS)}.")
        if self.determinant not in DETERMINANTS:
            raise ValueError(
                f"Unknown determinant {self.determinant!r}. Use one of {list(DETERMINANTS)}."
            )
        if self.proposal == "guided" and self.determinant == "exact":
            raise ValueError(
                "proposal='guided' corrects with a pseudofermion. Drop `determinant`, or use "
                "proposal='nuts'."
            )
        if self.proposal == "guided" and not isinstance(self.preconditioner, Vecchia):
            raise ValueError(
                "proposal='guided' is built on the Vecchia preconditioner. Leave `preconditioner` "
                "at 'auto', or use proposal='nuts'."
            )
        if self.n_steps is not None and self.proposal not in ("leapfrog", "implicit"):
            raise ValueError(
                f"proposal={self.proposal!r} chooses its own number of steps. Drop `n_steps`, or "
                "use proposal='leapfrog'."
            )
        if self.step_size is not None:
            _check_between("step_size", self.step_size, 0, float("inf"))
        _check_between("target_accept", self.target_accept, 0, 1)
        check_flag("adapt", self.adapt)
        check_count("n_steps", self.n_steps, 1, optional=True)
        check_count("max_treedepth", self.max_treedepth, 1)

    @property
    def first_proposal(self) -> str:
        """The proposal that a chain starts with."""
        if self.proposal != "auto":
            return self.proposal
        return "guided" if self.uses_vecchia else "nuts"

    @property
    def uses_vecchia(self) -> bool:
        return isinstance(self.preconditioner, Vecchia) and self.determinant == "pseudofermion"

    @property
    def largest_step(self) -> float:
        """The limit of adaptation. Implicit steps are accepted right up to where they fail."""
        return 0.5 if self.proposal == "implicit" else float("inf")
