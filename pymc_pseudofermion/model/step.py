"""The PyMC step method."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import ClassVar, NamedTuple

import numpy as np
import pymc as pm
from pymc.stats.convergence import SamplerWarning, WarningType
from pymc.step_methods.compound import BlockedStep
from pymc.util import RandomGenerator, get_random_generator, get_value_vars_from_user_vars
from pytensor.tensor import TensorVariable

from ..backends import Plan
from ..bridge.aliases import Point
from ..bridge.pymc_internals import NutsProgressBar, planned_iterations, running_call
from ..gp.density import Place
from ..linalg.solvers import check_accuracy
from ..runtime.checks import check_count
from ..runtime.core_sharing import CoreShare
from ..runtime.heartbeat import Heartbeat
from ..runtime.shared_results import SharedResults
from ..sampler.chain import Sampler
from ..sampler.options import Nystrom, Options, Vecchia, check_preconditioner
from ..sampler.proposals import check_proposal
from ..sampler.reports import STATS
from ..tuning import Searches
from ..tuning.footprint import require_chain_memory
from ..tuning.route import prepare
from . import advice
from .chain import Chains, Progress, Start, Stats
from .density import CompiledModel
from .fingerprints import NAMES as FINGERPRINTS
from .fingerprints import NOT_TAKEN

# Warm-up's plan when the step is driven by hand. It may be stopped at any time all the same.
_ASSUMED_TUNE = 1000


def _value_variables(
    model: pm.Model, chosen: Sequence[TensorVariable] | None
) -> list[TensorVariable]:
    """Return the chosen continuous value variables, in the model's order."""
    continuous = model.continuous_value_vars
    wanted = continuous if chosen is None else get_value_vars_from_user_vars(chosen, model)
    if discrete := [variable.name for variable in wanted if variable not in continuous]:
        raise ValueError(f"{discrete} are discrete. Leave them out of `vars`, to another step.")
    if not wanted:
        raise ValueError("The model has no continuous variables. Give the kernel's some priors.")
    if left := [variable.name for variable in model.value_vars if variable not in wanted]:
        warnings.warn(
            f"{left} are left to another step. PyMC's own steps evaluate the GP's dense logp, in "
            "N² memory and N³ time, even for a variable that the GP does not depend on.",
            stacklevel=3,
        )
    return [variable for variable in continuous if variable in wanted]


class StepParts(NamedTuple):
    """What it takes to run a step's chains."""

    compiled: CompiledModel
    options: Options
    searches: Searches


class _Chain:
    """Holds a chain's state between PyMC's calls, which pass only the model's variables."""

    def __init__(self, model: pm.Model, parts: StepParts, n_tune: int, point: Point) -> None:
        self._density = parts.compiled.density(model, point)
        self._share = CoreShare(parts.searches.threads)
        sampler = Sampler(self._density, parts.compiled.latents(point), parts.options)
        self.chains, self.iterations = Chains(sampler, parts.searches), 0
        self.progress = Progress(Start(parts.compiled.place(point), n_tune))

    def advance(
        self, point: Point, rng: np.random.Generator, is_tuning: bool
    ) -> tuple[dict[str, np.ndarray], Stats, list[str]]:
        compiled, stats, messages = self._density.compiled, None, []
        if state := self.progress.state:
            place = compiled.place(point)
            # With floatX=float32 the chain would not know its own place, and would solve again.
            if np.array_equal(self._density.rounded(state.position), place.position):
                place = Place(state.position, place.others)
            self.progress = self.progress.with_state(replace(state, place=place))
        while stats is None:
            threads = self._share.threads()
            self.progress, (stats, more) = self.chains.advance(
                self.progress, rng, is_tuning, threads
            )
            messages += more
        self.iterations, state = self.iterations + 1, self.progress.state
        assert state is not None
        return self._density.write(point, compiled.flat(state.place)), stats, messages


class PseudofermionGibbsHMC(NutsProgressBar, BlockedStep):
    """Sample the exact posterior of a model with `GPHyperPrior`, in linear memory.

    Each iteration draws a pseudofermion, an auxiliary vector that stands in for the covariance's
    determinant, and then updates the hyperparameters. It is not part of the trace. Where the matrix
    is small enough that Cholesky is cheaper, that gives the determinant instead.

    Parameters
    ----------
    vars : list of variables, optional
        The default is all continuous variables.
    proposal : {"auto", "guided", "nuts", "leapfrog", "implicit", "random_walk"}
        ``"guided"`` moves on a cheap emulator and corrects exactly, with one solve per draw.
        ``"nuts"`` uses exact forces, with one solve per step. ``"auto"`` is guided unless too few
        proposals would be accepted; it then uses NUTS and says so. The other three are the
        paper's: HMC by leapfrog or by the implicit midpoint rule, and random-walk Metropolis.
    determinant : {"auto", "pseudofermion", "exact"}
        ``"exact"`` is Cholesky, in N² memory, with no pseudofermion. ``"auto"`` takes it where
        it counts less work and has at most 8,192 points. All three give the same posterior.
    step_size : float, optional
        With `adapt`, the step size that tuning starts from.
    n_steps : int, optional
        Steps per trajectory, for ``"leapfrog"`` and ``"implicit"``. By default it follows the
        step size, or is 3 without `adapt`.
    adapt : bool, default True
        Find a start, and tune the step size, a dense mass matrix and the preconditioner. If
        False, use the given start and step size, and the identity as mass matrix.
    target_accept : float, default 0.8
        The mean acceptance that the step size is tuned for. About 0.3 suits a random walk.
    preconditioner : {"auto", "vecchia", "nystrom", "none"}, Vecchia or Nystrom
        ``"auto"`` is ``"vecchia"``, with sizes that warm-up picks. With ``"none"``, implicit
        steps use the paper's rescaling.
    tol : float, default 1e-6
        The relative residual of each solve, in the preconditioner's norm. Solves go further if
        the error in the energy would otherwise exceed about 1e-4.
    n_poles : int, optional
        Terms in the expansion of the inverse square root. By default it follows from `tol`.
    max_cg_iterations : int, default 5000
        A solve that needs more has failed: its move is rejected, counted and reported.
    max_treedepth : int, default 10
        The most doublings of a NUTS trajectory.
    thin : int, default 1
        The iterations for each draw after tuning. With `nu` or censored values, a draw holds up
        to N numbers; this makes fewer draws go as far.
    threads : int, optional
        Threads for all chains together. The default is every core. Draws do not depend on it.
    model : pm.Model, optional
        The default is the model of the enclosing ``with`` block.
    """

    name = advice.STEP_NAME
    stats_dtypes_shapes: ClassVar[dict[str, tuple[type, list[int] | None]]] = {
        **{name: (dtype, []) for name, dtype in STATS.items()},
        **{name: (np.float64, []) for name in FINGERPRINTS},
        "warning": (SamplerWarning, None),
    }

    def __init__(
        self,
        vars: Sequence[TensorVariable] | None = None,
        *,
        proposal: str = "auto",
        determinant: str = "auto",
        step_size: float | None = None,
        n_steps: int | None = None,
        adapt: bool = True,
        target_accept: float = 0.8,
        preconditioner: str | Vecchia | Nystrom = "auto",
        tol: float = 1e-6,
        n_poles: int | None = None,
        max_cg_iterations: int = 5000,
        max_treedepth: int = 10,
        thin: int = 1,
        threads: int | None = None,
        model: pm.Model | None = None,
    ) -> None:
        check_count("threads", threads, 1, optional=True)
        check_proposal(proposal, n_steps)
        self._options = Options(
            proposal=proposal,
            determinant=determinant,
            step_size=step_size,
            n_steps=n_steps,
            adapt=adapt,
            target_accept=target_accept,
            max_treedepth=max_treedepth,
            preconditioner=check_preconditioner(preconditioner),
            accuracy=check_accuracy(tol, n_poles, max_cg_iterations),
            thin=thin,
        )
        self._model = model = pm.modelcontext(model)
        self._variables = _value_variables(model, vars)
        self._searches = Searches(SharedResults(), threads)
        with Heartbeat().during("Compiling the model and its kernels"):
            self._compiled = CompiledModel(model, self._variables)
            plans = self._plans()
            require_chain_memory(plans, self._options)
            prepare(self._options, plans)
        self.set_rng(None)

    def _plans(self) -> list[Plan]:
        return [gp.plan(None, self._options.accuracy.tol) for gp in self._compiled.gps(self._model)]

    @property
    def vars(self) -> list[TensorVariable]:
        """The value variables that the step draws."""
        # This is the one thing that pm.sample asks of a step before it starts any chain.
        if (call := running_call(pm.sample)) and call.is_new("step"):
            advice.refuse_log_likelihood(self._model, call.variables["idata_kwargs"])
            at_once = min(call.variables["chains"], call.variables["cores"])
            require_chain_memory(self._plans(), self._options, at_once)
        return self._variables

    def set_rng(self, rng: RandomGenerator) -> None:
        """Begin a new chain; PyMC 5 calls this."""
        self.setup_chain(rng, *(planned_iterations() or (_ASSUMED_TUNE, None)))

    def setup_chain(self, rng: RandomGenerator, tune: int, draws: int | None) -> None:
        """Begin a new chain; PyMC 6 calls this. Nothing is kept from an earlier one."""
        self.rng, self.tune = get_random_generator(rng, copy=False), True
        self._n_tune, self._n_iterations = tune, None if draws is None else tune + draws
        self._chain: _Chain | None = None

    def __getstate__(self) -> dict[str, object]:
        # A chain holds device memory, and whoever unpickles the step begins a new one.
        return {**self.__dict__, "_chain": None}

    def step(self, point: Point) -> tuple[dict[str, np.ndarray], list[dict[str, object]]]:
        """Make one iteration from `point`, and return the new point and its statistics."""
        if self._chain is None:
            self._chain = _Chain(self._model, parts_of(self), self._n_tune, point)
        chain = self._chain
        moved, stats, messages = chain.advance(point, self.rng, self.tune)
        # Beside other steps, the recorded draw is our result if we come last, and our next start
        # if we come first.
        drawn = point if len(point) > len(self._variables) and chain.iterations % 2 == 0 else moved
        fingerprints = NOT_TAKEN if self.tune else self._compiled.fingerprints(drawn)
        if chain.iterations == self._n_iterations:
            messages = messages + chain.progress.summary
        warning = SamplerWarning(WarningType.BAD_PARAMS, "\n".join(messages), "warn")
        extra = {**fingerprints, "warning": warning if messages else None}
        return moved, [{**stats, **extra}]


def parts_of(step: PseudofermionGibbsHMC) -> StepParts:
    return StepParts(step._compiled, step._options, step._searches)
