"""A kernel as a formula over two points' features, and its symbolic derivatives."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

from .expression import Expr, Program, as_expr, call, flatten

# Each rule maps (cotangent, result, *arguments) to the arguments' cotangents.
_PULLBACKS: dict[str, Callable[..., Sequence[Expr | float]]] = {
    "add": lambda g, y, a, b: (g, g),
    "sub": lambda g, y, a, b: (g, -g),
    "mul": lambda g, y, a, b: (g * b, g * a),
    "div": lambda g, y, a, b: (g / b, -((g / b) * y)),
    "neg": lambda g, y, a: (-g,),
    "exp": lambda g, y, a: (g * y,),
    "decay": lambda g, y, a: (-(g * y),),
    "log": lambda g, y, a: (g / a,),
    "sqrt": lambda g, y, a: (0.5 * g / y,),
    "sin": lambda g, y, a: (g * call("cos", a),),
    "cos": lambda g, y, a: (-(g * call("sin", a)),),
    "atan": lambda g, y, a: (g / (1 + a * a),),
    "round": lambda g, y, a: (0.0,),
    "where": lambda g, y, c, a, b: (0.0, call("where", c, g, 0), call("where", c, 0, g)),
}

# Vector instructions per operation, where that is more than one.
_INSTRUCTIONS = dict(exp=18, decay=16, log=22, sin=18, cos=18, atan=30, sqrt=8, div=6)


@dataclass(frozen=True)
class Formula:
    """The symmetric function ``k(u_i, u_j; p)`` of two points' features and some scalars.

    Attributes
    ----------
    value : Program
        Computes k.
    n_features, n_scalars : int
        The lengths F of a point's features and P of the scalars; both are at least 1.
    geometry : tuple of int
        The features in which Euclidean distance says how near the kernel finds two points.
    mirrored : bool
        Whether k is symmetric for any features. If not, it is so only for features that stem
        from points, as in ``k = f(x) g(y)`` with g a multiple of f.
    circles : tuple of (int, int)
        The pairs of features that are a cosine and a sine times one radius. k reads such a pair
        only through the chord between the two points, so turning both alike changes nothing.
    """

    value: Program
    n_features: int
    n_scalars: int
    geometry: tuple[int, ...]
    mirrored: bool = True
    circles: tuple[tuple[int, int], ...] = ()

    @cached_property
    def gradient(self) -> Program:
        """Compute w·k and its derivatives: F by left features, F by right ones, P by scalars.

        The weight w is read as one more scalar, with index P.
        """
        nodes: list[Expr] = []
        for op, args, value in self.value.steps:
            nodes.append(Expr(op, tuple(nodes[arg] for arg in args), value))
        zero, weight = as_expr(0), Expr("scalar", value=self.n_scalars)
        result = nodes[self.value.outputs[0]]
        cotangents = {result: weight}
        for node in reversed(nodes):
            if node.args and not cotangents.get(node, zero).is_const(0):
                shares = _PULLBACKS[node.op](cotangents[node], node, *node.args)
                for arg, share in zip(node.args, shares, strict=True):
                    cotangents[arg] = cotangents.get(arg, zero) + share
        by_leaf = {(node.op, node.value): g for node, g in cotangents.items() if not node.args}
        sizes = {"left": self.n_features, "right": self.n_features, "scalar": self.n_scalars}
        slopes = [by_leaf.get((op, i), zero) for op, size in sizes.items() for i in range(size)]
        return flatten([weight * result, *slopes])

    @cached_property
    def factored(self) -> tuple[list[int], Program]:
        """The scalars that multiply the whole formula, and the program for the rest."""
        steps, [output] = self.value
        factors = []
        while steps[output].op == "mul":
            one, other = sorted(steps[output].args, key=lambda arg: steps[arg].op != "scalar")
            if steps[one].op != "scalar":
                break
            factors.append(int(steps[one].value))
            output = other
        return factors, Program(steps, (output,))

    @cached_property
    def cost(self) -> int:
        """Count the instructions in one evaluation, for choices that must not read a clock."""
        return sum(_INSTRUCTIONS.get(step.op, 1) for step in self.value.steps if step.args)
