"""Each fold's forecasts: from the trace's draws with weights, or from those of a refit."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.tensor import TensorVariable

from ..bridge.aliases import Point
from ..gp.inputs import Arrays
from ..gp.noise import NoiseValues
from ..linalg.solvers import Accuracy
from ..model.graph import InputsFunction, present_gp
from ..posterior.forecasts import Forecast
from ..posterior.inverse import fits_in_memory
from ..posterior.mixtures import Moments
from ..posterior.traces import Draws
from ..runtime.memory import require_memory
from ..runtime.progress import with_progress
from .folds import Alone, InTurn, Normal, all_folds
from .refits import own_latents
from .scores import Scores, smoothed
from .weights import DRAWS_TO_JUDGE_BY, Entries, Weights, coordinates, moves_alone, moves_far

# In sds of a forecast. A refit's draws are taken until every row's is smaller.
_MONTE_CARLO_ERROR, _FEWEST_OF_A_REFIT = 0.03, 10

Fields = dict[str, np.ndarray]


class Settings(NamedTuple):
    accuracy: Accuracy
    #: Those that the stochastic method begins with, or None for the exact one.
    probes: int | None
    n_draws: int
    progressbar: bool
    rng: np.random.Generator


class _AtDraw(NamedTuple):
    inputs: Arrays
    mean: np.ndarray
    terms: NoiseValues | None

    def forecast(self, normal: Normal, rows: np.ndarray) -> Forecast:
        means = self.mean[..., rows] + normal.means
        return Forecast.of_rows(means, normal.variances, self.terms, rows)


class LeavingOut:
    """For a GP whose values are y, and the draws `posterior` of its model."""

    def __init__(
        self, model: pm.Model, rv: TensorVariable, y: np.ndarray, posterior: xr.Dataset
    ) -> None:
        self.gp, self._function, self._y = present_gp(model, rv), InputsFunction(model, rv), y
        self._names = [variable.name for variable in self._function.variables]
        self.draws, latents = Draws(posterior, self._names), [x.name for x in own_latents(rv)]
        others = {name: x for name, x in self.draws.values.items() if name not in latents}
        self._entries = Entries(others, self.draws[self.draws.total // 2])
        self.inputs, _, terms = self._at(self._entries.centre)
        #: -1 or 1 for each censored row, and 0 for any other; or None.
        self.sides = None if terms is None else terms.sides

    def _at(self, draw: Point) -> _AtDraw:
        return _AtDraw(*self._function(draw), self._function.noise(draw))

    def _observed(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        return self._y[..., rows], None if self.sides is None else self.sides[rows]

    def _log_densities(self, forecast: Forecast, rows: np.ndarray) -> np.ndarray:
        return np.atleast_2d(forecast.log_likelihood(*self._observed(rows))).sum(axis=0)

    def _in_turn(self, solver: InTurn, count: int, draw: Point) -> Forecast:
        here = self._at(draw)
        return here.forecast(solver(here.inputs, count), solver.order[-count:])

    def _reach_too_little(
        self,
        weights: Weights,
        suspects: Iterable[int],
        fold: np.ndarray,
        solver: Callable[[], InTurn],
    ) -> bool:
        """Say whether the posterior without the fold may lie where the draws have not been."""
        if self._names and weights.has_high_leverage():
            return True
        reach = self._entries.reach(lambda draw: self._in_turn(solver(), self.gp.n_points, draw))
        return any(moves_alone(reach(column), len(fold)) for column in suspects)

    def _all_at_once(
        self, folds: Sequence[np.ndarray], settings: Settings
    ) -> Iterator[Fields | None]:
        chosen = self.draws.distinct(settings.n_draws)
        rows, fold_of = np.arange(self.gp.n_points), np.empty(self.gp.n_points, int)
        for index, fold in enumerate(folds):
            fold_of[fold] = index
        shape = len(chosen), self.gp.n_replicates + 1, len(rows)
        require_memory(16.0 * np.prod(shape), f"Weighing {len(chosen):,} draws", "Lower `draws`.")
        scores, logs, moves = Scores(*self._observed(rows)), [], np.empty(shape)
        bar = with_progress(chosen, "Leaving out all folds", settings.progressbar)
        for index, (draw, same) in enumerate(bar):
            here = self._at(draw)
            normals = all_folds(self.gp, folds, here.inputs)
            alone, in_turn = (here.forecast(normal, rows) for normal in normals)
            logs.append(-np.bincount(fold_of, self._log_densities(in_turn, rows)))
            moves[index] = coordinates(in_turn)
            scores.add(len(same), logs[-1][fold_of], alone, 0.0)
        fields, unsteadiness = scores.fields(settings.rng), scores.unweighted.unsteadiness()
        places, counts = np.array([(same[0], len(same)) for _, same in chosen]).T

        def in_all_folds(draw: Point) -> Forecast:
            here = self._at(draw)
            return here.forecast(all_folds(self.gp, folds, here.inputs)[1], rows)

        # This spares most folds a factorisation of their own.
        reach, entries = self._entries.reach(in_all_folds), self._entries.at(places)
        for fold, own in zip(folds, np.transpose(logs), strict=True):
            weights = Weights(own, moves[..., fold], counts)
            suspects = (
                x for x in weights.notable_entries(entries) if moves_far(reach(x)[:, fold]).any()
            )
            solver = partial(InTurn, self.gp, fold, True, self.inputs)
            fails = weights.leave_an_error(unsteadiness[fold].max(), are_exact=True)
            fails = fails or self._reach_too_little(weights, suspects, fold, solver)
            yield None if fails else {name: values[..., fold] for name, values in fields.items()}

    def _by_itself(self, fold: np.ndarray, label: object, settings: Settings) -> Fields | None:
        accuracy, probes, n_draws, progressbar, rng = settings
        is_stored = fits_in_memory(self.gp, accuracy.tol)
        solver = InTurn(self.gp, fold, is_stored, self.inputs)
        last, chosen = solver.order[-len(fold) :], self.draws.distinct(n_draws)
        # These rounds hold the draws that are scored, and then more to judge their weights by.
        judged: list[tuple[Point, np.ndarray]] = []
        for more in self.draws.rounds(n_draws):
            judged += more
            if sum(len(same) for _, same in judged) >= DRAWS_TO_JUDGE_BY:
                break
        logs, moves = [], []
        for draw, _ in with_progress(judged, f"Weighing fold {label}", progressbar):
            forecast = self._in_turn(solver, len(fold), draw)
            logs.append(-self._log_densities(forecast, last).sum())
            moves.append(coordinates(forecast))
        places, counts = np.array([(same[0], len(same)) for _, same in judged]).T
        weights = Weights(np.array(logs), np.array(moves), counts)
        suspects = weights.notable_entries(self._entries.at(places))
        if self._reach_too_little(weights, suspects, fold, lambda: solver):
            return None
        alone = Alone(self.gp, fold, accuracy, probes, len(chosen), rng)
        scores = Scores(*self._observed(fold))
        bar = with_progress(chosen, f"Leaving out fold {label}", progressbar)
        for (draw, same), log in zip(bar, logs, strict=False):
            here = self._at(draw)
            normal = alone(here.inputs)
            scores.add(len(same), log, here.forecast(normal, fold), normal.errors)
        fails = weights.leave_an_error(scores.unweighted.unsteadiness().max(), is_stored)
        return None if fails else scores.fields(rng)

    def reweighted(
        self, folds: Sequence[np.ndarray], labels: Sequence[object], settings: Settings
    ) -> list[Fields | None]:
        """Return each fold's scores, or None where its weights fail."""
        if settings.probes is None and fits_in_memory(self.gp, settings.accuracy.tol):
            return list(self._all_at_once(folds, settings))
        return [self._by_itself(*pair, settings) for pair in zip(folds, labels, strict=True)]

    def unseen(self, fold: np.ndarray, posterior: xr.Dataset, settings: Settings) -> Fields:
        """Return a fold's scores from a posterior that has never seen it."""
        accuracy, probes, n_draws, _, rng = settings
        first, (y, sides) = max(n_draws, _FEWEST_OF_A_REFIT), self._observed(fold)
        alone, moments = Alone(self.gp, fold, accuracy, probes, first, rng), Moments(y.shape)
        forecasts, others = [], []
        for chosen in Draws(posterior, self._names).rounds(first):
            for draw, same in chosen:
                here = self._at(draw)
                normal = alone(here.inputs)
                forecasts.append(here.forecast(normal, fold))
                others.append((len(same), normal.errors))
                moments.add(np.log(len(same)), forecasts[-1], normal.errors)
            used = sum(count for count, _ in others)
            if moments.unsteadiness().max() <= _MONTE_CARLO_ERROR * used**0.5:
                break
        scores = Scores(y, sides)
        for forecast, (count, errors) in zip(smoothed(forecasts, moments), others, strict=True):
            scores.add(count, 0.0, forecast, errors)
        return scores.fields(rng)
