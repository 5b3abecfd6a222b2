"""Checks of the numbers and flags that users pass."""

from numbers import Integral, Real

import numpy as np


def check_count(name: str, value: object, least: int, optional: bool = False) -> None:
    if not ((optional and value is None) or (isinstance(value, Integral) and int(value) >= least)):
        raise ValueError(f"`{name}` must be an integer of at least {least}, not {value!r}.")


def check_flag(name: str, value: object) -> None:
    """Refuse what only looks like a truth value. Any text, "False" too, would count as true."""
    if not (value is None or (isinstance(value, Real | np.bool_) and value in (0, 1))):
        raise ValueError(f"`{name}` must be True or False, not {value!r}.")


def check_between(name: str, value: object, low: float, high: float) -> None:
    if not (isinstance(value, Real) and low < float(value) < high):
        raise ValueError(f"`{name}` must lie strictly between {low} and {high}, not {value!r}.")
