"""Scalar expressions, and the straight-line programs that they flatten to."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol, TypeVar

T = TypeVar("T")
T_co = TypeVar("T_co", covariant=True)


@dataclass(frozen=True, eq=False)
class Expr:
    """A node of a scalar expression.

    Leaves are ``left``, ``right`` and ``scalar``, whose ``value`` is an index, and ``const``.
    Operations are ``add sub mul div neg exp log sqrt sin cos atan round``, ``decay`` (exp(-x),
    for x > -700 only) and ``where`` (the second argument if the first is ≥ 0, else the third).
    """

    op: str
    args: tuple[Expr, ...] = ()
    value: float = 0

    def is_const(self, value: float) -> bool:
        return self.op == "const" and self.value == value

    def __add__(self, other: Expr | float) -> Expr:
        other = as_expr(other)
        if self.is_const(0) or other.is_const(0):
            return other if self.is_const(0) else self
        return Expr("add", (self, other))

    def __sub__(self, other: Expr | float) -> Expr:
        return Expr("sub", (self, as_expr(other)))

    def __mul__(self, other: Expr | float) -> Expr:
        other = as_expr(other)
        if self.is_const(1) or other.is_const(1):
            return other if self.is_const(1) else self
        return Expr("mul", (self, other))

    def __truediv__(self, other: Expr | float) -> Expr:
        return Expr("div", (self, as_expr(other)))

    def __neg__(self) -> Expr:
        return self.args[0] if self.op == "neg" else Expr("neg", (self,))

    def __radd__(self, other: float) -> Expr:
        return as_expr(other) + self

    def __rsub__(self, other: float) -> Expr:
        return as_expr(other) - self

    def __rmul__(self, other: float) -> Expr:
        return as_expr(other) * self

    def __rtruediv__(self, other: float) -> Expr:
        return as_expr(other) / self


def as_expr(value: Expr | float) -> Expr:
    return value if isinstance(value, Expr) else Expr("const", value=float(value))


def call(op: str, *args: Expr | float) -> Expr:
    """Apply the operation named `op`."""
    return Expr(op, tuple(as_expr(arg) for arg in args))


class Step(NamedTuple):
    """One operation, whose arguments are the results of earlier steps."""

    op: str
    args: tuple[int, ...]
    value: float


class Program(NamedTuple):
    """A hashable list of steps in which no subexpression stands twice."""

    steps: tuple[Step, ...]
    outputs: tuple[int, ...]


def flatten(outputs: Sequence[Expr]) -> Program:
    """Order the nodes under `outputs` and merge the equal ones."""
    numbers: dict[Step, int] = {}
    done: dict[Expr, int] = {}
    stack = list(reversed(outputs))
    while stack:
        node = stack[-1]
        pending = [arg for arg in node.args if arg not in done]
        if pending:
            stack.extend(reversed(pending))
            continue
        step = Step(node.op, tuple(done[arg] for arg in node.args), node.value)
        done[stack.pop()] = numbers.setdefault(step, len(numbers))
    return Program(tuple(numbers), tuple(done[output] for output in outputs))


class Leaves(Protocol[T_co]):
    """The values of a point's features or of the scalars, by their index."""

    def __getitem__(self, index: int, /) -> T_co: ...


def interpret(
    program: Program,
    operations: Mapping[str, Callable[..., T]],
    left: Leaves[T],
    right: Leaves[T],
    scalars: Leaves[T],
) -> list[T]:
    """Run `program` on any kind of value: arrays, machine vectors, source text.

    `left`, `right` and `scalars` are indexed by the leaves. `operations` also has ``const``.
    """
    leaves = {"left": left, "right": right, "scalar": scalars}
    results: list[T] = []
    for op, args, value in program.steps:
        if op in leaves:
            results.append(leaves[op][int(value)])
        elif op == "const":
            results.append(operations[op](value))
        else:
            results.append(operations[op](*(results[arg] for arg in args)))
    return [results[output] for output in program.outputs]
