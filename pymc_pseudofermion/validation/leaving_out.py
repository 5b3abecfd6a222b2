"""Each fold's forecasts: from the trace's draws with weights, or from those of a refit."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cache, partial
from typing import NamedTuple

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.tensor import TensorVariable

from ..backends import Use
from ..model.distribution import likelihood_of
from ..model.graph import AtDraw, InputsFunction, present_gp
from ..posterior.conditioning import Conditioning, Method
from ..posterior.draws import Draws
from ..posterior.effort import fits_in_memory
from ..posterior.forecasts import Forecast
from ..posterior.mixtures import Moments
from ..runtime.memory import require_memory
from .folds import Alone, InTurn, Normal, all_folds
from .scores import Scores, smoothed
from .weights import DRAWS_TO_JUDGE_BY, Entries, Weights, coordinates, moves_alone, moves_far

# In sds of a forecast. A refit's draws are taken until every row's is smaller.
_MONTE_CARLO_ERROR, _FEWEST_OF_A_REFIT = 0.03, 10

Fields = dict[str, np.ndarray]


class Settings(NamedTuple):
    method: Method
    n_draws: int
    progressbar: bool


def _forecast(gp: AtDraw, normal: Normal, rows: np.ndarray) -> Forecast:
    means = gp.mean[..., rows] + normal.means
    return Forecast.of_rows(means, normal.variances, gp.likelihood.noise, rows)


def _in_turn(solver: InTurn, count: int, gp: AtDraw) -> Forecast:
    return _forecast(gp, solver(gp.inputs, count), solver.order[-count:])


class LeavingOut:
    """For a GP whose values are y, and the draws `posterior` of its model."""

    def __init__(
        self, model: pm.Model, rv: TensorVariable, y: np.ndarray, posterior: xr.Dataset
    ) -> None:
        self.gp, self._function = present_gp(model, rv), InputsFunction(model, rv)
        self.draws = Draws(posterior, self._function)
        latents = [variable.name for variable in likelihood_of(rv).latents]
        others = {name: x for name, x in self.draws.values.items() if name not in latents}
        self._entries = Entries(others, self.draws[self.draws.total // 2])
        self.centre = self._function(self._entries.centre)
        self.observed = self.centre.likelihood.interval(y)

    def _log_densities(self, forecast: Forecast, rows: np.ndarray) -> np.ndarray:
        return np.atleast_2d(forecast.log_likelihood(self.observed.at(rows))).sum(axis=0)

    def _solver(self, fold: np.ndarray, method: Method) -> InTurn:
        plan = self.gp.plan(None, method.accuracy.tol, Use.MANY_SOLVES)
        return InTurn(plan, fold, self.centre.inputs)

    def _reach_too_little(
        self,
        weights: Weights,
        suspects: Iterable[int],
        fold: np.ndarray,
        solver: Callable[[], InTurn],
    ) -> bool:
        """Say whether the posterior without the fold may lie where the draws have not been."""
        if self._function.names and weights.has_high_leverage():
            return True
        reach = self._entries.reach(
            lambda x: _in_turn(solver(), self.gp.n_points, self._function(x))
        )
        return any(moves_alone(reach(column), len(fold)) for column in suspects)

    def _all_at_once(
        self, folds: Sequence[np.ndarray], settings: Settings
    ) -> Iterator[Fields | None]:
        (method, n_draws, progressbar), chosen = settings, self.draws.distinct(settings.n_draws)
        rows, fold_of = np.arange(self.gp.n_points), np.empty(self.gp.n_points, int)
        for index, fold in enumerate(folds):
            fold_of[fold] = index
        shape = len(chosen), self.gp.n_replicates + 1, len(rows)
        require_memory(16.0 * np.prod(shape), f"Weighing {len(chosen):,} draws", "Lower `draws`.")
        scores, logs, moves = Scores(self.observed), [], np.empty(shape)
        conditioning = Conditioning(self.gp, method, len(chosen))

        def forecasts(gp: AtDraw) -> list[Forecast]:
            normals = all_folds(conditioning, folds, gp.inputs)
            return [_forecast(gp, normal, rows) for normal in normals]

        for index, visit in enumerate(
            self.draws.visit("Leaving out all folds", progressbar, n_draws)
        ):
            alone, in_turn = forecasts(visit.gp)
            logs.append(-np.bincount(fold_of, self._log_densities(in_turn, rows)))
            moves[index] = coordinates(in_turn)
            scores.add(len(visit.places), logs[-1][fold_of], alone, 0.0)
        fields, unsteadiness = scores.fields(method.rng), scores.unweighted.unsteadiness()
        places, counts = np.array([(same[0], len(same)) for same in chosen]).T
        # This spares most folds a factorisation of their own.
        reach = self._entries.reach(lambda draw: forecasts(self._function(draw))[1])
        entries = self._entries.at(places)
        for fold, own in zip(folds, np.transpose(logs), strict=True):
            weights = Weights(own, moves[..., fold], counts)
            suspects = (
                x for x in weights.notable_entries(entries) if moves_far(reach(x)[:, fold]).any()
            )
            solver = cache(partial(self._solver, fold, method))
            fails = weights.leave_an_error(unsteadiness[fold].max(), are_exact=True)
            fails = fails or self._reach_too_little(weights, suspects, fold, solver)
            yield None if fails else {name: values[..., fold] for name, values in fields.items()}

    def _by_itself(self, fold: np.ndarray, label: object, settings: Settings) -> Fields | None:
        (method, n_draws, progressbar), solver = settings, self._solver(fold, settings.method)
        logs, moves, judged = [], [], []
        # These are the draws that are scored, and then more to judge their weights by.
        for _, same, gp in self.draws.visit(
            f"Weighing fold {label}", progressbar, n_draws, lambda used: used < DRAWS_TO_JUDGE_BY
        ):
            forecast = _in_turn(solver, len(fold), gp)
            logs.append(-self._log_densities(forecast, solver.order[-len(fold) :]).sum())
            moves.append(coordinates(forecast))
            judged.append((same[0], len(same)))
        places, counts = np.array(judged).T
        weights = Weights(np.array(logs), np.array(moves), counts)
        suspects = weights.notable_entries(self._entries.at(places))
        if self._reach_too_little(weights, suspects, fold, lambda: solver):
            return None
        alone = Alone(self.gp, fold, method, len(self.draws.distinct(n_draws)))
        scores = Scores(self.observed.at(fold))
        visits = self.draws.visit(f"Leaving out fold {label}", progressbar, n_draws)
        for (_, same, gp), log in zip(visits, logs, strict=False):
            normal = alone(gp.inputs)
            scores.add(len(same), log, _forecast(gp, normal, fold), normal.errors)
        are_exact = fits_in_memory(self.gp, method.accuracy.tol)
        fails = weights.leave_an_error(scores.unweighted.unsteadiness().max(), are_exact)
        return None if fails else scores.fields(method.rng)

    def reweighted(
        self, folds: Sequence[np.ndarray], labels: Sequence[object], settings: Settings
    ) -> list[Fields | None]:
        """Return each fold's scores, or None where its weights fail."""
        if settings.method.probes is None and fits_in_memory(self.gp, settings.method.accuracy.tol):
            return list(self._all_at_once(folds, settings))
        return [self._by_itself(x, label, settings) for x, label in zip(folds, labels, strict=True)]

    def unseen(self, fold: np.ndarray, posterior: xr.Dataset, settings: Settings) -> Fields:
        """Return a fold's scores from a posterior that has never seen it."""
        first, observed = max(settings.n_draws, _FEWEST_OF_A_REFIT), self.observed.at(fold)
        alone, moments = Alone(self.gp, fold, settings.method, first), Moments(observed.low.shape)
        forecasts, others, scores = [], [], Scores(observed)
        for _, same, gp in Draws(posterior, self._function).visit(
            "", False, first, lambda used: not moments.is_within(_MONTE_CARLO_ERROR, used)
        ):
            normal = alone(gp.inputs)
            forecasts.append(_forecast(gp, normal, fold))
            others.append((len(same), normal.errors))
            moments.add(np.log(len(same)), forecasts[-1], normal.errors)
        for forecast, (count, errors) in zip(smoothed(forecasts, moments), others, strict=True):
            scores.add(count, 0.0, forecast, errors)
        return scores.fields(settings.method.rng)
