"""The compiled loops of this backend."""

from functools import cache
from pathlib import Path
from types import ModuleType

from numba.core.ccallback import CFunc

from ...formula import Formula
from ..simd import compiler

_HERE = Path(__file__).parent


@cache
def strip_loops(formula: Formula, n_vectors: int = 1) -> ModuleType:
    """Return `template`, on top of the direct product's loops for `formula`."""
    template = (_HERE / "template.py").read_text(encoding="utf-8")
    general = "pymc_pseudofermion.backends.simd.template"
    special = compiler.loops(formula, n_vectors)
    return compiler.load_cached(template.replace(general, special.__name__))


@cache
def skeleton_loops() -> ModuleType:
    return compiler.load_cached((_HERE / "skeleton_loops.py").read_text(encoding="utf-8"))


@cache
def sketcher(formula: Formula, with_slopes: bool) -> CFunc:
    loops = strip_loops(formula)
    return compiler.as_callback(loops.sketch_slopes if with_slopes else loops.sketch_values)
