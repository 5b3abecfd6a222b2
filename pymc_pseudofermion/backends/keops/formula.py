"""A formula as KeOps text.

KeOps shares no terms, so each use of a squared distance would repeat all its columns. Sums over
columns therefore become operations on vectors, and a large formula asks for its repeated terms
to be shared.
"""

from collections import Counter
from collections.abc import Callable, Sequence
from typing import NamedTuple

from ...formula import Expr, Formula, Program, interpret
from ...formula.expression import flatten

# Each operation becomes about 200 bytes of C++, and 5 MB of that take minutes to compile.
_MOST_OPERATIONS = 25_000
# KeOps reads the text with Python's parser, which stops at 200 nested brackets.
_MOST_DEPTH = 90
# Each shared term costs a pass over the formula in Python and a bracket. Small formulas do without.
_LARGEST_PLAIN, _MOST_SHARED = 500, 48

_SYNTAX = {
    "add": "({}+{})",
    "sub": "({}-{})",
    "mul": "({}*{})",
    "div": "({}/{})",
    "neg": "Minus({})",
    "exp": "Exp({})",
    "decay": "Exp(Minus({}))",
    "log": "Log({})",
    "sqrt": "Sqrt({})",
    "sin": "Sin({})",
    "cos": "Cos({})",
    "atan": "Atan({})",
    "round": "Round({},0)",
    "where": "IfElse({},{},{})",
}


class _Text(NamedTuple):
    """A piece of a formula, which counts its operations so that it can stop growing."""

    text: str
    size: int = 1
    depth: int = 1


def _applied(syntax: str) -> Callable[..., _Text]:
    def apply(*parts: _Text) -> _Text:
        size, depth = 1 + sum(x.size for x in parts), 1 + max(x.depth for x in parts)
        if size > _MOST_OPERATIONS or depth > _MOST_DEPTH:
            raise ValueError(
                f"The kernel is too large for KeOps: written out, it has "
                f"more than {_MOST_OPERATIONS:,} operations or {_MOST_DEPTH} levels. Use "
                "backend='numba', or fewer terms."
            )
        return _Text(syntax.format(*(x.text for x in parts)), size, depth)

    return apply


_OPERATIONS = {op: _applied(syntax) for op, syntax in _SYNTAX.items()}
_add, _multiply, _TWO = _OPERATIONS["add"], _OPERATIONS["mul"], _Text("IntCst(2)")


def _concatenated(parts: Sequence[_Text]) -> _Text:
    if len(parts) == 1:
        return parts[0]
    half = len(parts) // 2
    return _applied("Concat({},{})")(_concatenated(parts[:half]), _concatenated(parts[half:]))


class _Sum(NamedTuple):
    """The squared distance, or else the inner product, over a run of features."""

    is_distance: bool
    first: int
    stop: int

    def _sides(self) -> list[str]:
        return [f"Extract({side},{self.first},{self.stop - self.first})" for side in "xy"]

    def value(self) -> _Text:
        return _Text(("SqNorm2({}-{})" if self.is_distance else "({}|{})").format(*self._sides()))

    def slope(self) -> _Text:
        """Return the gradient by the left point's features."""
        return _Text(("(IntCst(2)*({}-{}))" if self.is_distance else "{1}").format(*self._sides()))


def _one_column(node: Expr) -> _Sum | None:
    """Recognise ``(x[i] - y[i])²`` and ``x[i] y[i]``."""
    if node.op != "mul":
        return None
    is_distance = node.args[0] is node.args[1] and node.args[0].op == "sub"
    left, right = node.args[0].args if is_distance else node.args
    if (left.op, right.op) == ("left", "right") and left.value == right.value:
        return _Sum(is_distance, int(left.value), int(left.value) + 1)
    return None


def _with_sums(formula: Formula) -> tuple[Formula, list[_Sum]]:
    """Return the formula with a further scalar in place of each sum, and those sums."""
    nodes: list[Expr] = []
    sums: list[_Sum] = []
    # For a node that adds a sum to something else: that, if anything, and the sum.
    known: dict[int, tuple[Expr | None, _Sum]] = {}
    for index, (op, args, value) in enumerate(formula.value.steps):
        node = Expr(op, tuple(nodes[arg] for arg in args), value)
        if column := _one_column(node):
            known[index] = None, column
        elif op == "add" and (column := _one_column(node.args[1])):
            rest, run = known.get(args[0], (None, None))
            if run is None or (run.is_distance, run.stop) != (column.is_distance, column.first):
                known[index] = node.args[0], column
            else:
                known[index] = rest, run._replace(stop=column.stop)
                leaf = Expr("scalar", value=formula.n_scalars + len(sums))
                node = leaf if rest is None else rest + leaf
                sums.append(known[index][1])
        nodes.append(node)
    program, n_scalars = flatten([nodes[formula.value.outputs[0]]]), formula.n_scalars + len(sums)
    return Formula(program, formula.n_features, n_scalars, (), formula.mirrored), sums


class KeOpsFormula:
    """The summand of a product, or of a quadratic form with its gradient.

    It reads the features x and y, the scalars p, and the vectors v and w. KeOps formulas hold no
    floats, so `constants` travel behind the scalars. With `gradient`, column i of the result is to
    be added to row ``rows[i]`` of the value, the features' slopes and the scalars' slopes.
    """

    def __init__(self, formula: Formula, gradient: bool) -> None:
        self.constants: list[float] = []
        self.rows: list[int] = []
        self._n_scalars, (self._formula, self._sums) = formula.n_scalars, _with_sums(formula)
        self._repeated: set[_Text] = set()
        if gradient:
            whole = self._gradient()
        else:
            whole = _multiply(self._written(self._formula.value)[0], _Text("v"))
        self.text = whole.text
        if whole.size > _LARGEST_PLAIN:
            # A term comes before those inside it, which would change its text.
            for term in sorted(self._repeated, key=lambda x: (-x.size, x.text))[:_MOST_SHARED]:
                self.text = f"Factorize({self.text},{term.text})"

    def _constant(self, value: float) -> _Text:
        self.constants.append(value)
        return _Text(f"Elem(p,{self._n_scalars + len(self.constants) - 1})")

    def _written(self, program: Program, sides: str = "xy") -> list[_Text]:
        features = range(self._formula.n_features)
        left, right = ([_Text(f"Elem({name},{i})") for i in features] for name in sides)
        scalars = [_Text(f"Elem(p,{i})") for i in range(self._n_scalars)]
        scalars += [*(run.value() for run in self._sums), _Text("(w|v)")]
        every_step = Program(program.steps, tuple(range(len(program.steps))))
        texts = interpret(
            every_step, {**_OPERATIONS, "const": self._constant}, left, right, scalars
        )
        uses = Counter([*program.outputs, *(arg for step in program.steps for arg in step.args)])
        self._repeated |= {texts[i] for i, count in uses.items() if count > 1 and texts[i].size > 1}
        return [texts[output] for output in program.outputs]

    def _gradient(self) -> _Text:
        program, count = self._formula.gradient, self._formula.n_features
        own = self._written(program)
        swapped = None if self._formula.mirrored else self._written(program, "yx")
        is_zero = [program.steps[output] == ("const", (), 0) for output in program.outputs]

        def on_both_sides(left: int, right: int) -> _Text:
            # A point is on the left in its row and on the right in its column.
            return (
                _multiply(_TWO, own[left]) if swapped is None else _add(own[left], swapped[right])
            )

        parts, self.rows = [own[0]], [0]
        for left in range(1, 1 + count):
            if not (is_zero[left] and is_zero[left + count]):
                parts.append(on_both_sides(left, left + count))
                self.rows.append(left)
        first_sum = 1 + 2 * count + self._n_scalars
        parts += own[1 + 2 * count : first_sum]
        self.rows += range(1 + count, 1 + count + self._n_scalars)
        for output, run in enumerate(self._sums, start=first_sum):
            if not is_zero[output]:
                parts.append(_multiply(on_both_sides(output, output), run.slope()))
                self.rows += range(1 + run.first, 1 + run.stop)
        return _concatenated(parts)
