"""The whole search: the modes that have mass, the route and the factors' sizes."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...errors import SolveError
from ...gp.density import Density, Evaluation
from ...gp.surrogate import Guide, Surrogate
from ...sampler.context import Context
from ...sampler.modes import Modes
from ...sampler.reports import NOTABLE_MASS
from .. import costs
from ..route import begins_with_cholesky
from . import findings
from .blocks import modes_of
from .climbing import SAME_PEAK, Peak, climb
from .levels import Found, Level, counts_of, on_more_rows
from .peaks import LEAST_MASS, by_mass
from .priors import Spread, prior_spread
from .sections import Part, parts_of
from .sizes import guide_for

# The peaks are climbed again if the chain's factor has its top so many sds away. Its size is
# chosen again if they then move by this share of their priors' sds, but at most so often.
_ASTRAY, _FAR, _MOST_CHOICES = 4.0, 0.1, 4
# The most gradients that show whether they must be.
_GRADIENTS = 8
# The chain's factor must suit so many of a part's modes.
_MOST_SUITED = 4
# A chain's own search is this share of a round.
_OWN_SHARE = 0.5


class Outline(NamedTuple):
    """What a search from `start` has found on its first rows."""

    start: np.ndarray
    spread: Spread
    parts: Sequence[Part]
    found: Found


class Survey(NamedTuple):
    """The modes of all but any effects, the guide to begin with, and what to tell the user."""

    modes: Modes
    guide: Guide
    messages: list[str]
    #: Positions on the profiles, shape (count, n), at which an emulator should know the density.
    tails: np.ndarray
    #: Whether the density jumps as some entry changes.
    has_steps: bool
    #: The entries along which it has many narrow peaks with mass.
    rugged: tuple[int, ...]


def _first_level(context: Context, parts: Sequence[Part], start: np.ndarray) -> Level:
    is_exact = begins_with_cholesky(context.options, context.density.plans)
    # Its rows depend on no chain's seed.
    level = Level.of(_seeded(context), parts, start, counts_of(context, parts[-1])[0], is_exact)
    return replace(level, context=replace(level.context, rng=context.rng))


def _seeded(context: Context) -> Context:
    """Return a context that any chain would get. Far from a mode, failures are to be expected."""
    return replace(context.counted_apart(), rng=np.random.default_rng(0))


def outline(context: Context, start: np.ndarray) -> Outline:
    """Search from `start` and from across the priors. It depends on no chain's seed."""
    spread = prior_spread(context.density.split, start)
    parts = parts_of(context.density, spread)
    level = _first_level(_seeded(context), parts, start)
    found = level.each_part(
        Found(start, ([],) * len(parts), {}, ([],) * len(parts)), level.explored
    )
    if not found.peaks[-1] and (work := level.context.density.work).failed_solves:
        raise SolveError(f"Sampling cannot start anywhere. {work.last_failure}")
    return Outline(start, spread, parts, found)


def with_own_search(context: Context, shared: Outline) -> Outline | None:
    """Climb from draws of the chain's own generator. Return None if that finds nothing new."""
    level, is_new = _first_level(context, shared.parts, shared.start), False
    peaks = []
    for part, known in zip(shared.parts, shared.found.peaks, strict=True):
        explorer = level.explorer(part, shared.found.position)
        # Their heights were measured with the other parts elsewhere.
        explorer.peaks = known = [replace(x, logp=explorer.section.logp(x.position)) for x in known]
        explorer.climb_from_priors(shared.found.position[part.entries], _OWN_SHARE)
        is_new |= not set(by_mass(explorer.peaks, NOTABLE_MASS)) <= set(known)
        peaks.append(explorer.peaks)
    if not is_new:
        return None
    # The first of each list is taken for the present position.
    pairs = zip(shared.found.peaks, peaks, strict=True)
    found = shared.found._replace(peaks=tuple(old[:1] + by_mass(new) for old, new in pairs))
    return shared._replace(found=level.each_part(found, level.explored))


def on_all_rows(context: Context, first: Outline) -> tuple[Level, Found]:
    """Follow the peaks to all rows or, if there are very many, guess their widths there."""
    is_exact = begins_with_cholesky(context.options, context.density.plans)
    level = _first_level(_seeded(context), first.parts, first.start)
    level, found = on_more_rows(level, first.found, first.start, is_exact)
    share = max(map(len, level.rows)) / max(plan.n_points for plan in context.density.plans)
    # Where no climb ends, the chain must find its own way.
    entries, _, spread = first.parts[-1]
    lost = [Peak(found.position[entries], 0.0, np.diag(0.1 * spread.units))]
    peaks = [*found.peaks[:-1], found.peaks[-1] or lost]
    narrowed = ([replace(x, scale=x.scale * math.sqrt(share)) for x in some] for some in peaks)
    return level, found._replace(peaks=tuple(narrowed))


def scale_of(level: Level, found: Found) -> np.ndarray:
    """Return the best peak's scale, with rows of zeros for any effects."""
    scale = np.zeros((len(found.position), len(entries := level.parts[-1].entries)))
    scale[entries] = found.peaks[-1][0].scale
    return scale


def _is_near_top(surrogate: Density, centre: np.ndarray, scale: np.ndarray) -> bool:
    """Climb to find out. The slope alone cannot tell, as `scale` is from another factor."""

    def is_astray(here: Evaluation) -> bool:
        return here.logp > start.logp + _ASTRAY**2 / 2

    def is_decided(here: Evaluation) -> bool:
        return is_astray(here) or bool(np.linalg.norm(here.gradient @ scale) < 1)

    start = surrogate(centre)
    return is_decided(start) or not is_astray(
        climb(surrogate, start, scale, _GRADIENTS, is_decided)
    )


def _other_modes(parts: Sequence[Part], found: Found) -> list[np.ndarray]:
    """List the positions of each part's heaviest peaks but the present one."""
    positions = []
    for part, peaks in zip(parts, found.peaks, strict=True):
        for peak in by_mass(peaks, NOTABLE_MASS)[:_MOST_SUITED]:
            if peak.distance(found.position[part.entries]) > SAME_PEAK:
                positions.append(found.position.copy())
                positions[-1][part.entries] = peak.position
    return positions


def _checked(level: Level, found: Found, spread: Spread) -> tuple[Level, Found, Guide]:
    """Choose the chain's factor at the best peak, and climb on if it shows a higher place."""
    context, found = level.context, level.weighed(found)
    for _ in range(_MOST_CHOICES):
        centre, scale = found.position, scale_of(level, found)
        context.heartbeat.detail = "choosing the factor"
        guide = guide_for(context, centre, scale, others := _other_modes(level.parts, found))
        costs.announce_draw(context, guide, centre)
        sizes = [pattern.size for pattern in guide.patterns]
        is_finer = bool(level.sizes) and (not sizes or np.any(np.greater(sizes, level.sizes)))
        if level.is_whole and not is_finer:
            break
        rows = [np.arange(plan.n_points) for plan in context.density.plans]
        finer, further = Level(context, level.parts, rows, sizes), None
        if level.is_whole:
            further = finer.with_further_starts(found)
            free = scale[:, ~level.parts[-1].spread.is_held]
            if not further and _is_near_top(Surrogate(context.density, guide), centre, free):
                break
        level = finer
        if not (climbed := level.each_part(further or found, level.followed)).peaks[-1]:
            break
        found, indices = level.weighed(climbed), context.density.split.roles.covariance
        moves = np.abs(found.position - centre) / np.minimum(spread.units, 1.0)
        has_new_mode = len(_other_modes(level.parts, found)) > len(others)
        if guide.uses_cholesky or (np.all(moves[indices] < _FAR) and not has_new_mode):
            break
    return level, found, guide


def _with_arms(level: Level, found: Found, index: int) -> tuple[list[Peak], list[np.ndarray]]:
    """Return a part's peaks with mass, with any neighbours and arms; and its profiles' places."""
    part, peaks = level.parts[index], by_mass(found.peaks[index], LEAST_MASS)
    if not peaks:
        return [], []
    position = found.position.copy()
    position[part.entries] = peaks[0].position
    explorer = level.explorer(part, position)
    # The heights are from other patterns, which on many rows shifts them by many nats.
    shift = explorer.section.logp(peaks[0].position) - peaks[0].logp
    if not math.isfinite(shift):
        return peaks, []
    explorer.peaks = [replace(peak, logp=peak.logp + shift) for peak in peaks]
    arms, places = explorer.arms(found.outskirts[index])
    tails = [explorer.section.position(place.position) for place in places]
    return by_mass(explorer.peaks + arms, LEAST_MASS), tails


def survey(context: Context, first: Outline) -> Survey:
    """Bring an outline to all rows and to the chain's own factor. It depends on no chain's seed."""
    level, found, guide = _checked(*on_all_rows(context, first), first.spread)
    context, roles, spread = level.context, context.density.split.roles, first.spread
    findings.require_noise(context, guide, spread, first.start, found.position)
    peaks, tails = zip(*(_with_arms(level, found, i) for i in range(len(first.parts))), strict=True)
    # Modes that were found at fixed values of other variables need not last.
    kept = [some[:1] for some in peaks] if roles.has_outside_inputs else peaks
    modes, is_complete = modes_of(first.parts, kept)
    stepped = findings.stepped_entries(context.density, spread, found.position)
    messages = findings.of_steps(stepped, roles.names) or [
        *findings.of_modes(modes, roles, context.options.first_proposal == "guided"),
        *findings.of_gaps(found.rugged, is_complete, roles),
    ]
    positions = np.reshape([x for some in tails for x in some], (-1, len(first.start)))
    # Beside one or two peaks with mass, the countless others have none.
    rugged = tuple(found.rugged) if any(len(x.peak_masses) > 2 for x in modes.blocks) else ()
    return Survey(modes, guide, messages, positions, bool(stepped), rugged)
