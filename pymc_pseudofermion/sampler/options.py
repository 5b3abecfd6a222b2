"""The user's choices, checked."""

from dataclasses import dataclass

from ..geometry.pattern import FactorSize
from ..gp.factor_sizes import Ladders
from ..linalg.solvers import Accuracy
from ..runtime.checks import check_between, check_count, check_flag

DETERMINANTS = ("auto", "pseudofermion", "exact")
#: A chain begins with a factor of about this size.
FIRST_SIZE = FactorSize(32, 15)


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
    thin: int = 1

    def __post_init__(self) -> None:
        if self.determinant not in DETERMINANTS:
            raise ValueError(
                f"Unknown determinant {self.determinant!r}. Use one of {list(DETERMINANTS)}."
            )
        if self.proposal == "guided" and not isinstance(self.preconditioner, Vecchia):
            raise ValueError(
                "proposal='guided' is built on the Vecchia preconditioner. Leave `preconditioner` "
                "at 'auto', or use proposal='nuts'."
            )
        if self.step_size is not None:
            check_between("step_size", self.step_size, 0, float("inf"))
        check_between("target_accept", self.target_accept, 0, 1)
        check_flag("adapt", self.adapt)
        check_count("n_steps", self.n_steps, 1, optional=True)
        check_count("max_treedepth", self.max_treedepth, 1)
        check_count("thin", self.thin, 1)

    @property
    def first_proposal(self) -> str:
        """The proposal that a chain starts with."""
        if self.proposal != "auto":
            return self.proposal
        return "guided" if isinstance(self.preconditioner, Vecchia) else "nuts"

    def ladders(self, n_points: int) -> Ladders:
        """List the sizes that a factor may have. Beside other preconditioners it has one."""
        given = self.preconditioner if isinstance(self.preconditioner, Vecchia) else FIRST_SIZE
        return Ladders.for_points(n_points, given.n_landmarks, given.n_neighbors)
