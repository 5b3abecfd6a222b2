"""Warm-up: a start, a pilot run on the surrogate, and then windows of adaptation.

Every choice follows from the seed and from counted work. `tuning` is a valid kernel at any time,
so tuning may stop after any number of iterations.
"""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from ...gp.density import Evaluation
from ...gp.surrogate import Surrogate
from ..moves.independence import Independence
from ..transitions import NUTS_SHARE, Draw, Transitions, Tuning
from . import costs
from .adaptation import DualAveraging, estimate_scale, window_ends
from .calibration import Calibration, tilt_points
from .sizes import SIZES_AT_MODE
from .start import climb, jitter, laplace_draws, laplace_scale

# Below this acceptance of the correction, k and m are raised.
_RAISE_BELOW = 0.6
#: Below this one, exact forces give more for the work.
LOW_ACCEPTANCE = 0.25
# Exact forces see φ's curvature on top of the posterior's, which is about as large.
_STEP_WITH_FORCES = 0.7
# Warm-up has settled once independence moves have won in this many windows in a row.
_FITS_TO_SETTLE = 3
_TILT_ROUNDS = 5


class Adapter:
    """Adapts a tuning's step size and mass matrix over `length` iterations."""

    def __init__(
        self, length: int, step_size: float, target_accept: float, largest: float = math.inf
    ) -> None:
        self.ends, self.count = window_ends(length), 0
        self.averaging = DualAveraging(step_size, target_accept, largest)
        self.window: list[Evaluation] = []

    def observe(self, tuning: Tuning, draw: Draw) -> tuple[Tuning, list[Evaluation]]:
        """Return the next tuning and, if a window has just closed, its draws."""
        self.count += 1
        self.window.append(draw.transition.state)
        # Beside independence moves, trajectories are too rare to learn from.
        if draw.transition.n_steps and tuning.independence is None:
            tuning = replace(tuning, step_size=self.averaging.update(draw.transition.acceptance))
        if self.count not in self.ends:
            return tuning, []
        window, self.window = self.window, []
        scale = estimate_scale(window, tuning.scale)
        # Keep the step along the direction that limited it, which is the one that shrank most.
        shrinkage = np.linalg.svd(np.linalg.solve(tuning.scale, scale), compute_uv=False)[-1]
        step_size = self.averaging.average
        if shrinkage < 0.5:
            step_size = min(step_size / shrinkage, 1.0)
        return self.restart(replace(tuning, scale=scale), step_size), window

    def restart(self, tuning: Tuning, step_size: float) -> Tuning:
        step_size = min(step_size, self.averaging.largest)
        self.averaging = DualAveraging(step_size, self.averaging.target, self.averaging.largest)
        return replace(tuning, step_size=step_size)


class Warmup:
    """Tunes one chain over `n_tune` iterations, from `position`, which `start` may move."""

    def __init__(self, kernel: Transitions, calibration: Calibration, n_tune: int) -> None:
        self.kernel, self.calibration, self.n_tune = kernel, calibration, n_tune
        self.options, self.rng = kernel.options, kernel.rng
        self.messages: list[str] = []
        self.n_tries, self.n_fits = 1, 0
        self.nuts_steps: list[int] = []
        self.corrections: list[float] = []
        # A later calibration waits for a long window, and needs another one after it.
        self._checked_at = [end for end in window_ends(n_tune)[:-1] if end >= 60]
        self._corrected_from = n_tune - min(25, n_tune // 10)

    def start(self, surrogate: Surrogate, position: np.ndarray) -> np.ndarray:
        """Find a start and a first tuning. This is done even if there is no tuning at all."""
        n = len(position)
        surrogate, position, scale = self._find_mode(surrogate, position)
        tuning = partial(Tuning, self.options.first_proposal, surrogate)
        if scale is None:
            self.tuning = tuning(np.eye(n), 0.1 / n**0.25)
            draws = self._pilot(position, 200 + 4 * n)
        else:
            self.tuning = tuning(scale, 1.0 / n**0.25)
            draws = laplace_draws(surrogate, position, scale, tilt_points(n, False), self.rng)
        draws = self._calibrate(draws, final=not self._checked_at)
        if self.tuning.proposal != "guided":
            self.tuning = replace(self.tuning, step_size=_STEP_WITH_FORCES * self.tuning.step_size)
        largest = self.options.largest_step
        step_size = self.options.step_size or min(self.tuning.step_size, largest)
        self.tuning = replace(self.tuning, step_size=step_size)
        self.adapter = Adapter(self.n_tune, step_size, self.options.target_accept, largest)
        return draws[-1]

    def _find_mode(
        self, surrogate: Surrogate, position: np.ndarray
    ) -> tuple[Surrogate, np.ndarray, np.ndarray | None]:
        n = len(position)
        jittered = jitter(surrogate, position, np.eye(n), self.rng)
        own, common = climb(surrogate, jittered), climb(surrogate, position)
        # A chain keeps its own mode, so that R-hat can see several, unless it has no mass.
        mode = common if common.logp > own.logp + 15 + n else own
        refitted = self.calibration.at(mode.position, near=SIZES_AT_MODE)
        mode = climb(refitted, mode.position)
        scale = laplace_scale(refitted, mode, self.rng) if math.isfinite(mode.logp) else None
        if scale is None:
            return surrogate, jittered, None
        return refitted, mode.position, scale

    def _pilot(self, position: np.ndarray, burn_in: int) -> np.ndarray:
        """Run NUTS on the surrogate, and return enough draws for a tilt."""
        count = 2 * tilt_points(len(position), thorough=False)
        length = max(burn_in, 4) + count
        adapter = Adapter(burn_in, self.tuning.step_size, self.options.target_accept)
        tuning, draws = replace(self.tuning, independence=None), []
        for _ in range(length):
            draw = self.kernel.uncorrected(tuning, position)
            tuning, _ = adapter.observe(tuning, draw)
            position = draw.transition.state.position
            draws.append(position)
        self.tuning = replace(self.tuning, scale=tuning.scale, step_size=adapter.averaging.average)
        return np.array(draws[-count:])

    def _calibrate(self, draws: np.ndarray, final: bool, thorough: bool = False) -> np.ndarray:
        """Refit the surrogate, and return draws from where the posterior then lies."""
        if not self.options.uses_vecchia:
            return draws
        guided = self.tuning.proposal == "guided"
        surrogate = self.calibration.resized(
            self.tuning.surrogate, draws, self.tuning.scale, guided
        )
        if not guided:
            self.tuning = replace(self.tuning, surrogate=surrogate)
            return draws
        draws, acceptance = self._follow_tilt(surrogate, draws, thorough)
        for _ in range(3 if final else 0):
            if acceptance >= _RAISE_BELOW:
                break
            larger = self.calibration.enlarged(self.tuning.surrogate, draws[-1])
            if larger is None:
                break
            draws, acceptance = self._follow_tilt(larger, draws, thorough)
        if final:
            self._fall_back_if_low(acceptance)
        return draws

    def _follow_tilt(
        self, surrogate: Surrogate, draws: np.ndarray, thorough: bool
    ) -> tuple[np.ndarray, float]:
        """Fit the tilt; if that moves the surrogate far from the draws, go there and fit again."""
        last_distance = math.inf
        for remaining in reversed(range(_TILT_ROUNDS)):
            scale = self.tuning.scale
            surrogate, acceptance = self.calibration.tilted(surrogate, draws, scale, thorough)
            self.tuning = replace(self.tuning, surrogate=surrogate)
            moved = self._pilot(draws[-1], 0)
            shift = moved.mean(axis=0) - draws.mean(axis=0)
            distance = float(np.linalg.norm(np.linalg.solve(scale, shift)))
            if distance**2 < 4 + len(shift):
                return moved, acceptance
            self.tuning, self.n_fits = replace(self.tuning, independence=None), 0
            if not remaining:
                break
            if distance < last_distance / 2:
                draws, last_distance = moved, distance
                continue
            # The rounds overshoot, so the surrogate's error is far from linear. The posterior
            # lies between, and needs a better factor and a curved tilt.
            draws, last_distance, thorough = draws + shift / 2, distance / 2, True
            surrogate = self.calibration.improved(surrogate, draws, scale)
        # The surrogate has left the place where its acceptance was estimated.
        return moved, 0.0

    def _fall_back_if_low(self, acceptance: float) -> None:
        if acceptance >= LOW_ACCEPTANCE or self.options.proposal != "auto":
            return
        self.messages.append(
            f"Only {acceptance:.0%} of guided proposals would be accepted, so this chain uses "
            "NUTS with exact forces. That is slower; the posterior is the same."
        )
        self.tuning = replace(self.tuning, proposal="nuts", independence=None)

    def advance(self, position: np.ndarray) -> Draw:
        """Make one tuning iteration."""
        guided = self.tuning.proposal == "guided"
        if not guided or self.adapter.count >= self._corrected_from:
            draw = self.kernel.exact(self.tuning, position)
        elif self.n_fits >= _FITS_TO_SETTLE:
            # More draws from the surrogate would teach nothing.
            draw = self.kernel.stay(self.tuning, position)
        else:
            draw = self.kernel.uncorrected(self.tuning, position)
        if draw.transition.n_steps:
            self.nuts_steps.append(draw.transition.n_steps)
        if not math.isnan(draw.correction_acceptance):
            self.corrections.append(draw.correction_acceptance)
        self.tuning, window = self.adapter.observe(self.tuning, draw)
        is_learning, fewest = guided and self.n_fits < _FITS_TO_SETTLE, 12 + 6 * len(position)
        so_far = self.adapter.window
        if is_learning and window:
            self._choose_move(window, fewest)
            is_good = self.tuning.independence is not None and len(window) >= 1.5 * fewest
            self.n_fits = self.n_fits + 1 if is_good else 0
        elif is_learning and not self.tuning.independence and len(so_far) == 2 * fewest:
            # Trajectories are dear, so a long window does not wait for its end.
            self._choose_move(so_far[fewest // 2 :], fewest)
        if window and self.adapter.count in self._checked_at:
            draws = np.array([state.position for state in window])
            if self.adapter.count == self._checked_at[0]:
                self._recalibrate(draws)
            elif is_learning and self._has_drifted(draws):
                self._recalibrate(draws)
                self.n_fits = 0
        return draw

    def _has_drifted(self, draws: np.ndarray) -> bool:
        """Say whether the chain has left the place for which the surrogate was made."""
        if (tilt := self.tuning.surrogate.tilt) is None:
            return False
        return bool(np.any(np.abs(draws.mean(axis=0) - tilt.centre) > 1.5 * draws.std(axis=0)))

    def _recalibrate(self, draws: np.ndarray) -> None:
        was_guided = self.tuning.proposal == "guided"
        self._calibrate(draws, final=True, thorough=True)
        shrink = _STEP_WITH_FORCES if was_guided and self.tuning.proposal != "guided" else 1.0
        self.tuning = self.adapter.restart(self.tuning, shrink * self.tuning.step_size)

    def _choose_move(self, window: list[Evaluation], fewest: int) -> None:
        """Use independence moves if they give an effective draw for less work than NUTS."""
        draws = np.array([state.position for state in window])
        self.tuning = replace(self.tuning, independence=None)
        if len(np.unique(draws, axis=0)) < 0.8 * fewest:
            return
        surrogate, proposal = self.tuning.surrogate, Independence.fit(draws)
        trials = [
            Evaluation(x, surrogate.logp(x)) for x in (proposal.draw(self.rng) for _ in range(40))
        ]
        acceptance = proposal.expected_acceptance(window, trials)
        shapes = [
            (term, len(pattern.sets), pattern.sizes)
            for term, pattern in zip(surrogate.target.terms, surrogate.patterns, strict=True)
        ]
        factor = sum(costs.factor_cost(*shape) for shape in shapes)
        solve = 10 * sum(costs.iteration_cost(*shape) for shape in shapes) + factor
        trajectory = costs.GRADIENT * factor * float(np.mean(self.nuts_steps[-50:] or [3]))

        def cost(tries: int) -> float:
            moved = 1 - (1 - acceptance) ** tries
            # Users ask for a number of draws, and warm-up costs the same for good ones.
            worth = costs.effective_share(moved) ** 3
            return (solve + tries * factor + NUTS_SHARE * trajectory) / worth

        self.n_tries = min(range(1, 9), key=cost)
        # NUTS would also take the rest of warm-up, which by default is as long as sampling.
        if acceptance > 0.5 and cost(self.n_tries) < solve + 2 * trajectory:
            self.tuning = replace(self.tuning, independence=proposal._replace(n_tries=2))

    def finish(self) -> Tuning:
        """Return the tuning to keep."""
        step_size = self.adapter.averaging.average
        if self.tuning.proposal == "guided" and len(self.corrections) >= 15:
            self._fall_back_if_low(float(np.mean(self.corrections)))
            step_size *= 1.0 if self.tuning.proposal == "guided" else _STEP_WITH_FORCES
        move = self.tuning.independence
        move = None if move is None else move._replace(n_tries=self.n_tries)
        return replace(self.tuning, step_size=step_size, independence=move)
