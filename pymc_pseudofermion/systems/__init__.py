"""One object for a GP's matrix at one θ. A backend's plan makes it, and supplies its parts."""

from .base import Factor, Pseudofermion, System
from .cholesky import CholeskySystem, ExactFactor
from .iterative import IterativeSystem
from .operator import KernelValues, Operator

__all__ = [
    "CholeskySystem",
    "ExactFactor",
    "Factor",
    "IterativeSystem",
    "KernelValues",
    "Operator",
    "Pseudofermion",
    "System",
]
