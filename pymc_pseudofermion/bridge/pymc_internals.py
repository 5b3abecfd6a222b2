"""Every use of a private PyMC or PyTensor name. A test in tests/bridge guards each."""

import inspect
import sys
import warnings
from collections.abc import Callable, MutableMapping
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
from pymc.backends.base import MultiTrace
from pymc.distributions.distribution import _support_point
from pymc.gp.cov import BaseCovariance
from pymc.logprob.abstract import _logprob
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.op import Op
from pytensor.link.basic import Container
from pytensor.link.numba.dispatch.basic import generate_fallback_impl, numba_funcify

from .aliases import Numbers

register_logp = _logprob.register
register_support_point = _support_point.register


class NutsProgressBar:
    """Gives a step the progress bar of NUTS, whose statistics it must have."""

    _progressbar_config = staticmethod(pm.NUTS._progressbar_config)
    _make_progressbar_update_functions = staticmethod(pm.NUTS._make_progressbar_update_functions)


def run_in_python(op_class: type) -> type:
    """Let PyTensor's Numba mode call an Op's `perform`, without its warning that this is slow."""

    @numba_funcify.register(op_class)
    def fallback(op: Op, node: Apply, **kwargs: object) -> Callable[..., object]:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Numba will use object mode")
            return generate_fallback_impl(op, node, **kwargs)

    return op_class


def planned_iterations() -> tuple[int, int] | None:
    """Return ``(tune, draws)`` from within `set_rng`, or None if pm.sample is not the caller.

    PyMC 5 does not pass them to a step, so they are read from the sampling loop's frame.
    """
    frame: Any = sys._getframe()
    while frame := frame.f_back:
        place = frame.f_globals.get("__name__"), frame.f_code.co_name
        if place == ("pymc.sampling.mcmc", "_iter_sample"):
            return frame.f_locals["tune"], frame.f_locals["draws"] - frame.f_locals["tune"]
        if place == ("pymc.sampling.parallel", "_start_loop"):
            return frame.f_locals["self"]._tune, frame.f_locals["self"]._draws
    return None


class Call(NamedTuple):
    """A running function's variables, and the `stacklevel` at which a warning names its caller."""

    variables: MutableMapping[str, Any]
    stacklevel: int

    def is_new(self, purpose: str) -> bool:
        """Return True once for each call of the function, and for each purpose."""
        is_new = f"{__name__} {purpose}" not in self.variables
        self.variables[f"{__name__} {purpose}"] = None
        return is_new


def running_call(function: Callable[..., object]) -> Call | None:
    """Find a PyMC function among the callers. PyMC does not tell a distribution who uses it."""
    code, level = inspect.unwrap(function).__code__, 1
    frame: Any = sys._getframe()
    while frame := frame.f_back:
        level += 1
        if frame.f_code is code:
            return Call(frame.f_locals, level)
    return None


class _RememberingContainer(Container):
    """Also keeps a value as it came, if the cast to the variable's own type hides something."""

    given: np.ndarray | None = None

    def _set(self, value: object) -> None:
        self.__set__(value)
        self.given = value if isinstance(value, np.ndarray) and value is not self.data else None

    value = property(Container.__get__, _set)

    def __deepcopy__(self, memo: dict[int, object]) -> Container:
        copy = super().__deepcopy__(memo)
        copy.given = self.given
        return copy


def remember_what_is_set(data: SharedVariable) -> None:
    """Let `last_given` see past the cast of any later ``pm.set_data``."""
    if type(data.container) is Container:
        data.container.__class__ = _RememberingContainer


def last_given(data: SharedVariable) -> np.ndarray:
    """Return a shared variable's value, in the type and with the mask that PyMC handed over."""
    given = getattr(data.container, "given", None)
    return np.asanyarray(data.get_value(borrow=True) if given is None else given)


def complete_report(trace: MultiTrace, n_tune: int, n_draws: int, seconds: float) -> None:
    """Tell a MultiTrace what `pm.to_inference_data` reads from a finished run."""
    trace.report._n_tune, trace.report._n_draws = n_tune, n_draws
    trace.report._t_sampling = seconds


def serial_number(variable: Variable) -> int:
    """Return a number that is larger for a variable that was made later."""
    return int(variable.auto_name.removeprefix("auto_"))


def factors_of(kernel: BaseCovariance) -> list[BaseCovariance | Numbers]:
    """Return the kernels and the plain numbers that a sum or a product is made of."""
    return list(kernel._factor_list)
