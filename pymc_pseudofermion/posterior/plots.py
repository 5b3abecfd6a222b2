"""Plots of predictions and of the sampler's health. Matplotlib is imported on first use."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy.special import ndtri

from ..bridge.aliases import Trace
from ..bridge.labels import check_labels, first_axis
from ..bridge.tables import as_float_array
from ..bridge.trace_groups import OURS, step_stats

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.collections import Collection
    from matplotlib.typing import ColorType


def _axes(
    given: "Axes | Sequence[Axes] | np.ndarray | None", count: int, size: tuple[float, float]
) -> np.ndarray:
    if given is None:
        import matplotlib.pyplot as plt

        return plt.subplots(1, count, figsize=size, layout="constrained", squeeze=False)[1][0]
    axes = np.ravel(np.array(given))
    if len(axes) != count:
        raise ValueError(f"This plot needs {count} Matplotlib axes, and got {len(axes)}.")
    return axes


def _inputs(prediction: xr.Dataset, count: int) -> list[xr.DataArray]:
    """Return the coordinates that vary, which must be `count` in number."""
    if not {"mean", "sd"} <= set(getattr(prediction, "data_vars", ())):
        raise TypeError("Pass the Dataset that `predict` returned.")
    if "replicate" in prediction.dims:
        raise ValueError("This plot shows one replicate. Pass `prediction.isel(replicate=0)`.")
    columns = [x for name, x in prediction.coords.items() if name[0] == "x" and name[1:].isdigit()]
    varying = [x for x in columns if np.ptp(x.values) > 0]
    if len(varying) != count:
        raise ValueError(
            f"The new points vary in {len(varying)} columns, and this plot shows {count}. Use "
            "plot_band for one and plot_maps for two, and hold any others constant."
        )
    return varying


def _label(column: xr.DataArray) -> str:
    return str(column.attrs.get("long_name", column.name))


def _band(prediction: xr.Dataset, prob: float | None) -> np.ndarray:
    """Return the interval's lower and upper ends, shape (2, M)."""
    if prob is not None and not 0 < prob < 1:
        raise ValueError(f"`prob` must lie strictly between 0 and 1, not {prob!r}.")
    levels = np.ravel(prediction["quantile"].values if "quantiles" in prediction else [])
    if len(levels) == 1:
        raise ValueError(
            f"The prediction has only the quantile {levels[0]:g}, and a band needs two. Predict "
            "with quantiles=[0.025, 0.975], for example."
        )
    if len(levels):
        wanted = [min(levels), max(levels)] if prob is None else [0.5 - prob / 2, 0.5 + prob / 2]
        nearest = np.abs(np.subtract.outer(wanted, levels)).argmin(axis=1)
        if not np.allclose(np.take(levels, nearest), wanted, rtol=0, atol=1e-9):
            raise ValueError(
                f"The prediction has the quantiles {levels.tolist()}. Leave `prob` "
                f"out, or predict with quantiles=[{wanted[0]:g}, {wanted[1]:g}]."
            )
        return prediction["quantiles"].values[nearest]
    if np.isinf(sd := prediction["sd"].values).any():
        raise ValueError("The sd is infinite. Predict with quantiles=[0.025, 0.975] for this plot.")
    return prediction["mean"].values + np.outer([-1, 1], ndtri(0.5 + (prob or 0.95) / 2) * sd)


def _draw_data(ax: "Axes", data: tuple[ArrayLike, ArrayLike]) -> None:
    columns = [as_float_array(part, "data").ravel() for part in data]
    if len(columns) != 2 or len(columns[0]) != len(columns[1]):
        raise ValueError(
            "`data` must be a pair (x, y) of equal lengths, where x is the one column that varies."
        )
    check_labels(first_axis("`data`'s x", data[0]) + first_axis("its y", data[1]))
    size = np.clip(4e3 / max(len(columns[0]), 1), 1, 12)
    ax.scatter(columns[0], columns[1], s=size, color="0.2", alpha=0.7, linewidth=0, zorder=1.5)


def plot_band(
    prediction: xr.Dataset,
    *,
    prob: float | None = None,
    data: tuple[ArrayLike, ArrayLike] | None = None,
    ax: "Axes | None" = None,
    color: "ColorType" = "C0",
    label: str | None = None,
) -> "Axes":
    """Plot a prediction's mean along one input, within an interval.

    The interval comes from the prediction's quantiles. Without those it is a normal one.

    Parameters
    ----------
    prediction : xarray.Dataset
        From `predict`, at points that vary in one column.
    prob : float, optional
        The interval's probability. By default it reaches from the lowest quantile to the highest,
        or else is 0.95.
    data : pair of array_like, each of shape (N,), optional
        Observations to show as dots: their values in that column, and y.
    ax : matplotlib.axes.Axes, optional
    color, label : optional
        Those of the line.

    Returns
    -------
    matplotlib.axes.Axes
    """
    [column], band = _inputs(prediction, 1), _band(prediction, prob)
    [ax] = _axes(ax, 1, (7, 3.5))
    order = np.argsort(column.values)
    x, mean = column.values[order], prediction["mean"].values[order]
    ax.fill_between(x, *band[:, order], color=color, alpha=0.25, linewidth=0)
    if data is not None:
        _draw_data(ax, data)
    ax.plot(x, mean, color=color, label=label)
    ax.set(xlabel=_label(column), ylabel=prediction.attrs.get("var_name", ""))
    return ax


def _draw_map(
    ax: "Axes", x: np.ndarray, y: np.ndarray, values: np.ndarray, cmap: str
) -> "Collection":
    (xs, columns), (ys, rows) = (np.unique(axis, return_inverse=True) for axis in (x, y))
    if len(xs) * len(ys) > 10 * len(values):
        # Both colour maps end in nearly white.
        ax.set_facecolor("0.8")
        return ax.scatter(x, y, c=values, s=np.clip(3e4 / len(values), 1, 30), cmap=cmap, lw=0)
    image = np.full((len(ys), len(xs)), np.nan)
    image[rows, columns] = values
    return ax.pcolormesh(xs, ys, image, cmap=cmap, rasterized=True)


def plot_maps(
    prediction: xr.Dataset, *, axes: "Sequence[Axes] | np.ndarray | None" = None
) -> np.ndarray:
    """Map a prediction's mean and sd over two inputs: as an image on a grid, or else as dots.

    Parameters
    ----------
    prediction : xarray.Dataset
        From `predict`, at points that vary in two columns.
    axes : array_like of two matplotlib.axes.Axes, optional

    Returns
    -------
    ndarray of matplotlib.axes.Axes, shape (2,)
    """
    x, y = _inputs(prediction, 2)
    if np.isinf(prediction["sd"]).any():
        raise ValueError("The sd is infinite. Map the function: predict without `pred_noise`.")
    axes = _axes(axes, 2, (11, 4.2))
    for ax, name, cmap in zip(axes, ("mean", "sd"), ("viridis", "magma"), strict=True):
        ax.figure.colorbar(_draw_map(ax, x.values, y.values, prediction[name].values, cmap), ax=ax)
        ax.set(title=f"Posterior {name}", xlabel=_label(x), ylabel=_label(y))
    return axes


def _moving_mean(values: np.ndarray, width: int) -> np.ndarray:
    known, window = np.isfinite(values), np.ones(width)
    sums, counts = (np.convolve(x, window, "same") for x in (np.where(known, values, 0), known))
    return sums / np.where(counts, counts, np.nan)


def plot_health(idata: Trace, *, axes: "Sequence[Axes] | np.ndarray | None" = None) -> np.ndarray:
    """Plot each chain's CG iterations, acceptance and failed solves against the draw.

    The first two are moving averages. The acceptance of a guided draw is its correction's.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A trace from `PseudofermionGibbsHMC`.
    axes : array_like of three matplotlib.axes.Axes, optional

    Returns
    -------
    ndarray of matplotlib.axes.Axes, shape (3,)
    """
    stats = step_stats(idata)
    if OURS not in stats:
        raise ValueError("The trace has no CG statistics. Pass one from PseudofermionGibbsHMC.")
    axes = _axes(axes, 3, (12, 3.2))
    width = 1 + stats.sizes["draw"] // 20
    for label in stats["chain"].values:
        chain = stats.sel(chain=label)
        # Another step in the model may have an acceptance rate too, which adds a dimension.
        moved = chain["acceptance_rate"].values.reshape(chain.sizes["draw"], -1)[:, 0]
        acceptance = np.where(chain["guided"], chain["correction_acceptance"], moved)
        curves = [_moving_mean(x, width) for x in (chain["cg_iterations"].values, acceptance)]
        for ax, curve in zip(axes, [*curves, chain["failed_solves"].values.cumsum()], strict=True):
            ax.plot(chain["draw"], curve, label=f"chain {label}")
    titles = "CG iterations for each draw", "Acceptance", "Failed solves so far"
    for ax, title in zip(axes, titles, strict=True):
        top = max(1.0, ax.dataLim.ymax)
        ax.set(title=title, xlabel="draw", ylim=(-0.03 * top, 1.05 * top))
    axes[2].yaxis.get_major_locator().set_params(integer=True)
    axes[2].legend(frameon=False)
    return axes
