"""The case study's scores, against their definitions."""

import runpy

import numpy as np
import pytest
import xarray as xr
from scipy.integrate import quad
from scipy.stats import norm

from tests.support.paths import ROOT

pytestmark = pytest.mark.core


@pytest.fixture(scope="module")
def modis():
    return runpy.run_path(str(ROOT / "examples" / "modis.py"))


def crps_by_quadrature(truth, mean, sd):
    below = quad(lambda x: norm.cdf(x, mean, sd) ** 2, -np.inf, truth)[0]
    return below + quad(lambda x: norm.sf(x, mean, sd) ** 2, truth, np.inf)[0]


def test_scores_follow_their_definitions(modis):
    truth, mean, sd = np.array([[0.0, 4.0, -3.0], [1.0, 1.0, 1.0], [2.0, 1.0, 0.5]])
    scores = modis["scores"](truth, xr.Dataset({"mean": ("point", mean), "sd": ("point", sd)}))
    low, high = mean - 1.96 * sd, mean + 1.96 * sd
    misses = np.maximum(low - truth, 0) + np.maximum(truth - high, 0)
    assert scores == pytest.approx(
        {
            "MAE": 8 / 3,
            "RMSE": (26 / 3) ** 0.5,
            "CRPS": np.vectorize(crps_by_quadrature)(truth, mean, sd).mean(),
            "INT": (high - low + 40 * misses).mean(),
            "CVG": 1 / 3,
        }
    )


def test_rounded_positions_snap_to_cells_and_others_are_refused(modis):
    cells, origin = np.array([[0, 0], [499, 3], [7, 299]]), np.array([-95.91153, 34.295192])
    positions = (origin + 0.009274 * cells).round(6)
    np.testing.assert_array_equal(modis["cells"](positions, origin), cells)
    with pytest.raises(SystemExit, match="do not lie on the competition's grid"):
        modis["cells"](positions + 0.004, origin)
