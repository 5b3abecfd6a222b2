"""The points at which to predict, and the coordinates that they give a result."""

import re
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from ..bridge.aliases import Numbers
from ..bridge.labels import Names, are_positions, check_names, column_names
from ..bridge.mutable_data import check_data, refuse_dates
from ..bridge.tensors import as_float_tensor, check_finite, known_value

# Results have these dimensions and variables, and the coordinates x0, x1, ...
_TAKEN = re.compile(r"x\d+|chain|draw|point|mean|sd|var_gp|var_hyper|sd_error")


def _storable(name: str, taken: Collection[str]) -> str:
    """Return a column's name in a form that netCDF and Zarr keep, and that is free."""
    name = re.sub(r"[\s/\\]+", "_", name.strip())
    name = name if re.match(r"(?!__)\w", name) else f"column_{name}"
    while name in taken or _TAKEN.fullmatch(name):
        name += "_column"
    return name


class Inputs(NamedTuple):
    """Points of shape (M, d), with the model's names for the columns, and those for plots."""

    values: np.ndarray
    names: Names
    labels: Names

    @classmethod
    def read(cls, X_new: Numbers, width: int, training_names: Names, is_data: bool) -> "Inputs":
        tensor, names = as_float_tensor(X_new, "X_new"), column_names(X_new)
        check_data([tensor])
        refuse_dates(tensor)
        if (points := known_value(tensor)) is None:
            raise ValueError("X_new is random or symbolic. Pass an array.")
        points = points[:, None] if points.ndim == 1 and width == 1 else points
        if points.ndim != 2 or points.shape[1] != width or not len(points):
            listed = f", {list(training_names)}" if training_names else ""
            raise ValueError(
                f"X_new has shape {points.shape}, but the training X has {width} columns{listed}. "
                f"Give it the shape (M, {width}), with at least one row."
            )
        check_finite(tensor, "X_new", "Drop those rows, or fill them in.")
        check_names(training_names, names)
        ours, theirs = (
            x if x and len(x) == width and not are_positions(x) else None
            for x in (training_names, names)
        )
        if is_data and theirs and not training_names and width > 1:
            raise ValueError(
                f"The order of X_new's columns {list(theirs)} cannot be checked, since pm.Data "
                "does not keep a table's names. Give that pm.Data a second dimension with the "
                "names as its coordinates or, to have them read by position, pass an array."
            )
        return cls(points, ours, ours or theirs)

    def coordinates(self, *taken: str) -> dict[str, tuple[str, np.ndarray, dict[str, str]]]:
        """Give each column as x0, x1, ..., and again under the model's name for it."""
        coordinates: dict[str, tuple[str, np.ndarray, dict[str, str]]] = {}
        for index, column in enumerate(self.values.T):
            entry = "point", column, {"long_name": self.labels[index]} if self.labels else {}
            coordinates[f"x{index}"] = entry
            if self.names and self.names[index] != f"x{index}":
                coordinates[_storable(self.names[index], [*taken, *coordinates])] = entry
        return coordinates
