"""How much work warm-up and a draw get, as pure functions of counts. None reads a clock."""

import math

import numpy as np

from .costs import USUAL_DRAWS, effective_share

# The acceptances at which a fit ends. Each is measured before the last round of points is added, so
# the finished emulator does better. A mode with less than this mass needs only the second.
_GOOD_FIT, _FAIR_FIT, _MINOR_MASS = 0.8, 0.6, 0.1
# Points for each dimension, beyond which a fair fit does not repay more, and no fit improves.
_USUAL_POINTS, _MOST_POINTS = 12, 30
_MOST_TRIES, _MOST_TRANSITIONS, _MOST_JUMPS = 6, 6, 4
# A draw makes as many tries as leave it this chance of not moving.
_CHANCE_TO_STAY = 0.3
# Each kind of move that guards against a missed tail gets this share of the work, and jumps between
# known modes the second.
_INSURANCE, _FOR_JUMPS = 0.03, 0.25
# However cheap they are, moves on the surrogate are the less true ones in a mean.
_MOST_SURROGATE_SHARE = 0.08
# The share of tries that swing, where any do. NUTS makes the others.
_SWING_SHARE = 0.9
# A shorter step, in sds, shows a scale that does not fit. At a lower acceptance, a swing gives less
# than two tries by NUTS.
_LEAST_STEP_TO_SWING, _LEAST_ACCEPTANCE_TO_SWING = 0.4, 0.45


def round_size(d: int, count: int, acceptance: float, mass: float) -> int:
    """Return the points to add to a design of `count` in d dimensions; none if it is finished."""
    if not d:
        return int(not count)
    is_ambitious = mass >= _MINOR_MASS and count < _USUAL_POINTS * (d + 1)
    if acceptance >= (_GOOD_FIT if is_ambitious else _FAIR_FIT):
        return 0
    room = _MOST_POINTS * (d + 1) - count
    # The first round fixes a quadratic twice over, and the rest grow geometrically.
    wanted = max(2 * d + 4, count // 2)
    return min(wanted, room) if 2 * room >= wanted else 0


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
        return (spent + count * USUAL_DRAWS) / effective_share(1 - (1 - acceptance**2) ** count)

    moving = (k for k in range(1, _MOST_TRIES) if (1 - acceptance) ** k <= _CHANCE_TO_STAY)
    fewest = next(moving, _MOST_TRIES)
    return min(range(fewest, _MOST_TRIES + 1), key=cost)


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


def insurance(usual_cost: float, cost: float) -> float:
    """Return how often to make a move of this `cost` that is seldom needed, beside a usual one."""
    return min(1.0, _INSURANCE * usual_cost / cost)


def surrogate_share(insured: float, fit: float) -> float:
    """Raise the `insured` share of moves on the surrogate, beside an emulator's acceptance `fit`.

    They get the work that it wastes, as they alone free a chain from proposals that are too high.
    """
    return min(_MOST_SURROGATE_SHARE, insured * max(1.0, (1 - fit / _GOOD_FIT) / _INSURANCE))


def n_jumps(draw_cost: float, cost: float) -> int:
    return int(np.clip(math.floor(_FOR_JUMPS * draw_cost / cost), 1, _MOST_JUMPS))


def pilot_length(n: int, d: int) -> int:
    """Return the iterations that tune NUTS in n dimensions, of which Laplace's scale suits d."""
    # Means and priors bring hierarchies, whose scale that approximation can miss by far.
    return 80 + 4 * d if n == d else 300
