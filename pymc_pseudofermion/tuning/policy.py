"""Every decision of warm-up, as a pure function of what has been counted. None reads a clock."""

from collections.abc import Sequence

import numpy as np

from ..sampler.reports import LOW_ACCEPTANCE, NOTABLE_MASS
from .costs import effective_share
from .state import Evidence, Phase

# If the factor's part in the acceptance is below this, a larger one repays its cost.
_ENLARGE_BELOW = 0.6
_MOST_ENLARGEMENTS, _MOST_TILTS = 3, 5
# Draws this far from the tilt's points, as a squared distance for each dimension, outrun its fit.
_FAR = 1.5
# Exact moves tell a good tuning after the first count, and a doubtful one after the second.
_FEWEST_CHECKS, _MOST_CHECKS, _PLAINLY_GOOD = 10, 30, 0.8
# The acceptances at which a fit ends. Each is measured before the last round of points is added, so
# the finished emulator does better.
_GOOD_FIT, _FAIR_FIT, _PASSABLE_FIT = 0.8, 0.7, 0.5
# A mode with less mass than the first needs only a fair fit, and below the second a passable one.
_MINOR_MASS, _SLIGHT_MASS = 0.1, 0.03
# An emulator whose own draws lie so many nats above the surrogate has a false well.
_FALSE_WELL = 3.0
# The largest linear system of an interpolant: 290 MB and two seconds.
_MOST_CONDITIONS = 6000
# Points for each dimension, beyond which a fair fit does not repay more, and no fit improves.
_USUAL_POINTS, _MOST_POINTS = 12, 30
_MOST_TRIES, _MOST_TRANSITIONS = 6, 6
# A draw makes as many tries as leave it this chance of not moving.
_CHANCE_TO_STAY = 0.3
# PyMC's default. A second try is made if that gives so long a run more for its whole cost.
_USUAL_DRAWS = 1000
# Moves on the surrogate guard against a poor emulator, for this share of the work at most.
_INSURANCE = 0.04
#: Latent variables adapt to a θ that the emulator misses, and hold the chain there. Only those
#: moves lead away, so at least this share of the tries makes one.
LEAST_SHARE_WITH_LATENTS = 0.15
# The share of tries that swing, where any do. NUTS makes the others.
_SWING_SHARE = 0.85
# A shorter step, in sds, shows a scale that does not fit. At a lower acceptance, a swing gives less
# than two tries by NUTS.
_LEAST_STEP_TO_SWING, _LEAST_ACCEPTANCE_TO_SWING = 0.4, 0.45


def first_phase(evidence: Evidence) -> Phase:
    return Phase.TILT if evidence.is_guided and evidence.needs_tilt else _learning(evidence)


def _learning(evidence: Evidence) -> Phase:
    return Phase.FIT if evidence.can_emulate else Phase.EXPLORE


def is_useless(evidence: Evidence) -> bool:
    """Say whether the emulators should be given up."""
    return not evidence.emulator_acceptance >= LOW_ACCEPTANCE


def _may_enlarge(evidence: Evidence) -> bool:
    return evidence.can_enlarge and evidence.enlargements < _MOST_ENLARGEMENTS


def _after_learning(evidence: Evidence) -> Phase:
    if not evidence.is_guided:
        return Phase.ADAPT
    if not evidence.needs_tilt or evidence.distance_from_tilt < _FAR:
        return Phase.VERIFY
    if evidence.tilts >= _MOST_TILTS:
        return Phase.FALL_BACK if evidence.can_fall_back else Phase.VERIFY
    # If a second tilt moves the surrogate far again, the factor's error is far from quadratic.
    return Phase.ENLARGE if evidence.tilts > 1 and _may_enlarge(evidence) else Phase.TILT


def _after_check(evidence: Evidence) -> Phase:
    count, acceptance = len(evidence.acceptances), float(np.mean(evidence.acceptances))
    # Latent variables take a while to leave the values that the fit was made at.
    is_plain = acceptance >= _PLAINLY_GOOD and not evidence.has_latents
    if count < (_FEWEST_CHECKS if is_plain else _MOST_CHECKS):
        return Phase.VERIFY
    # A surrogate that is far too narrow gets its short moves accepted, but misfits its tilt.
    acceptance = min(acceptance, 2 * evidence.tilt_acceptance)
    # The tilt's figure is of the factor alone, and the exact moves' is of the emulator too.
    is_factor_poor = evidence.needs_tilt and (
        not evidence.can_emulate or evidence.tilt_acceptance < _PLAINLY_GOOD
    )
    if (
        is_factor_poor
        and acceptance < _ENLARGE_BELOW * evidence.emulator_acceptance
        and _may_enlarge(evidence)
    ):
        return Phase.ENLARGE
    # An emulator that cannot follow the latent variables saves little, and hides tails.
    is_stale = evidence.has_latents and acceptance < 2 * LOW_ACCEPTANCE * evidence.tilt_acceptance
    if is_stale and evidence.can_emulate:
        return Phase.EXPLORE
    if acceptance >= LOW_ACCEPTANCE:
        return Phase.IDLE
    if evidence.can_emulate and evidence.tilt_acceptance >= 2 * LOW_ACCEPTANCE:
        return Phase.EXPLORE
    return Phase.FALL_BACK if evidence.can_fall_back else Phase.IDLE


def next_phase(done: Phase, evidence: Evidence) -> Phase:
    """Return the phase that follows an iteration of the phase `done`."""
    match done:
        case Phase.FIT | Phase.EXPLORE if evidence.is_unfinished:
            return done
        case Phase.SETTLE if evidence.is_unfinished:
            return Phase.FIT
        case Phase.FIT | Phase.SETTLE if is_useless(evidence):
            return Phase.EXPLORE
        case Phase.FIT:
            return Phase.SETTLE
        case Phase.SETTLE | Phase.EXPLORE:
            return _after_learning(evidence)
        case Phase.VERIFY:
            return _after_check(evidence)
        case Phase.TILT:
            return _learning(evidence)
        case Phase.ENLARGE:
            return first_phase(evidence)
        case Phase.FALL_BACK:
            return _learning(evidence) if evidence.is_guided else Phase.ADAPT
    return done


def round_size(d: int, count: int, acceptance: float, mass: float) -> int:
    """Return the points to add to a design of `count` in d dimensions; none if it is finished."""
    if not d:
        return int(not count)
    is_ambitious = mass >= _MINOR_MASS and count < _USUAL_POINTS * (d + 1)
    enough = _GOOD_FIT if is_ambitious else _FAIR_FIT if mass >= _SLIGHT_MASS else _PASSABLE_FIT
    if acceptance >= enough:
        return 0
    room = min(_MOST_CONDITIONS // (d + 1), _MOST_POINTS * (d + 1)) - count
    # The first round fixes a quadratic twice over, and the rest grow geometrically.
    wanted = max(2 * d + 4, count // 2)
    return min(wanted, room) if 2 * room >= wanted else 0


def joint_acceptance(acceptances: Sequence[float], masses: Sequence[float]) -> float:
    """Return the modes' mean acceptance, or that of a notable mode whose emulator is useless.

    The chain would hardly ever enter such a mode, and no statistic would show it.
    """
    pairs = zip(acceptances, masses, strict=True)
    useless = [x for x, mass in pairs if x < LOW_ACCEPTANCE and mass >= NOTABLE_MASS]
    return min(useless, default=float(np.average(acceptances, weights=masses)))


def has_false_well(excesses: np.ndarray) -> bool:
    """Judge an emulator by its log density less the surrogate's, at some of its own draws."""
    return not np.median(excesses) < _FALSE_WELL


def expected_acceptance(misses: np.ndarray, log_shares: np.ndarray) -> float:
    """Estimate an independent proposal's acceptance from the log weights of some points.

    Counted with these shares, the points are draws of the proposal.
    """
    if len(misses) < 2 or not np.isfinite(misses.max()):
        return 0.0
    weights, shares = np.exp(misses - misses.max()), np.exp(log_shares - log_shares.max())
    pairs = np.outer(shares, shares) * (1 - np.eye(len(shares)))
    return float((pairs * np.minimum.outer(weights, weights)).sum() / (pairs * weights).sum())


def n_tries(acceptance: float, spent: float = 0.0) -> int:
    """Return the exact accept steps in one draw, after a warm-up that cost `spent` of them."""

    def cost(count: int) -> float:
        # Rejections cluster where the emulator is too low, as if the rate were squared.
        return (spent + count * _USUAL_DRAWS) / effective_share(1 - (1 - acceptance**2) ** count)

    moving = (k for k in range(1, _MOST_TRIES) if (1 - acceptance) ** k <= _CHANCE_TO_STAY)
    fewest = next(moving, _MOST_TRIES)
    return min(range(fewest, max(fewest, 2) + 1), key=cost)


def swing_share(has_latents: bool, step_size: float, acceptance: float) -> float:
    """Return the share of tries that go to the emulator's far side.

    Latent variables remember the last θ, and pull the next one towards it. A swing undoes that.
    """
    can_swing = step_size >= _LEAST_STEP_TO_SWING and acceptance >= _LEAST_ACCEPTANCE_TO_SWING
    return _SWING_SHARE if has_latents and can_swing else 0.0


def n_transitions(correlation: float, acceptance: float, relative_cost: float) -> int:
    """Return the transitions on the emulator in one try.

    One has this `correlation` and this `relative_cost`, beside the accept step's.
    """

    def cost(count: int) -> float:
        # Users ask for a number of draws, so poor ones cost them more than time.
        return (1 + count * relative_cost) / effective_share(
            acceptance * (1 - correlation**count)
        ) ** 3

    return min(range(1, _MOST_TRANSITIONS + 1), key=cost)


def surrogate_share(try_cost: float, trajectory_cost: float) -> float:
    """Return the share of tries that move on the surrogate, if those cost so much more."""
    return _INSURANCE * min(1.0, try_cost / trajectory_cost)


def pilot_length(n: int, d: int) -> int:
    """Return the iterations that tune NUTS in n dimensions, of which Laplace's scale suits d."""
    # Means and priors bring hierarchies, whose scale that approximation can miss by far.
    return 80 + 4 * d if n == d else 300


def smallest_step(has_steps: bool) -> float:
    """Return the least step size, in posterior sds. Across a jump none is small enough."""
    return 0.1 if has_steps else 1e-20
