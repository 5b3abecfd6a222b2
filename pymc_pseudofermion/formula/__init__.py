"""Pair formulas: one symbolic description of a kernel, from which every backend is derived."""

from .expression import Expr, Program, interpret
from .pair import Formula

__all__ = ["Expr", "Formula", "Program", "interpret"]
