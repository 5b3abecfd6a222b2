"""Random models in any units, each with its own answers in dense NumPy."""

import warnings
from dataclasses import dataclass, field, replace

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from hypothesis import strategies as st
from pymc.model.transform.optimization import freeze_dims_and_data
from scipy.spatial.distance import cdist

from pymc_pseudofermion import GPHyperPrior

# Functions of the distance in length scales.
PROFILES = {
    "ExpQuad": lambda r: np.exp(-(r**2) / 2),
    "Matern32": lambda r: (1 + 3**0.5 * r) * np.exp(-(3**0.5) * r),
    "Matern52": lambda r: (1 + 5**0.5 * r + 5 * r**2 / 3) * np.exp(-(5**0.5) * r),
}
#: Each parameter's usual size, and whether that is in the units of X or of y.
PARAMETERS = {"ls0": (0.5, "x"), "ls1": (1.5, "x"), "eta": (1.0, "y"), "level": (2.0, "y")}
PARAMETERS |= {"sigma": (0.3, "y")}
# A parameter is a free variable, a Deterministic that the GP is or is not given, or pm.Data.
FORMS = ("free", "deterministic", "named later", "data")


@dataclass(frozen=True)
class Recipe:
    """`kernel` is a profile's name, or an operator with two subtrees."""

    kernel: object
    mean: str
    noise: str
    forms: dict
    has_data: bool
    x_unit: float
    y_unit: float
    #: Factors on parts of the model, by their names.
    changes: dict = field(default_factory=dict)

    def unit(self, name):
        size, kind = PARAMETERS[name]
        return size * (self.x_unit if kind == "x" else self.y_unit)

    def data(self, n, seed):
        """Return X, whose last column holds labels, and y."""
        rng = np.random.default_rng(seed)
        X = np.column_stack([self.x_unit * rng.uniform(3, 5, (n, 2)), np.arange(n) % 2])
        y = self.y_unit * (2 + np.sin(3 * X[:, 0] / self.x_unit) + rng.normal(0, 0.3, n))
        X[3, 0] *= self.changes.get("X", 1)
        y[5] *= self.changes.get("y", 1)
        return X, y

    def changed(self, part, factor):
        if part != "kind":
            return replace(self, changes={part: factor})

        def other(tree):
            if isinstance(tree, str):
                return next(name for name in PROFILES if name != tree)
            return (*tree[:2], other(tree[2]))

        return replace(self, kernel=other(self.kernel))

    def kernel_of(self, values, leaf, tree=None, scale="ls0"):
        tree = tree or self.kernel
        if isinstance(tree, str):
            return leaf(tree, values[scale])
        one, other = (self.kernel_of(values, leaf, x, f"ls{i}") for i, x in enumerate(tree[1:]))
        return one + 0.25 * other if tree[0] == "+" else one * other

    def mean_of(self, level, X, is_one):
        if self.mean == "scalar":
            return level
        return level * (X[:, 0] / (4 * self.x_unit) if self.mean == "line" else 1 + is_one(X[:, 2]))

    def sd_of(self, sigma, X, is_one):
        return sigma * (1 + is_one(X[:, 2])) if self.noise == "function" else sigma

    @property
    def parameters(self):
        return [name for name in PARAMETERS if name != "ls1" or not isinstance(self.kernel, str)]


leaves = st.sampled_from(list(PROFILES))
units = st.sampled_from([1e-9, 1e9, 1e-4, 1.0, 3e7])
recipes = st.builds(
    Recipe,
    kernel=st.recursive(leaves, lambda x: st.tuples(st.sampled_from("+*"), x, x), max_leaves=3),
    mean=st.sampled_from(["groups", "line", "scalar"]),
    noise=st.sampled_from(["function", "kernel", "scalar"]),
    forms=st.fixed_dictionaries(
        {name: st.sampled_from(FORMS[: 3 if name == "eta" else 4]) for name in PARAMETERS}
    ),
    has_data=st.booleans(),
    x_unit=units,
    y_unit=units,
)


def _parameter(recipe, name):
    form, unit = recipe.forms[name], recipe.unit(name)
    if form == "data":
        return pm.Data(name, np.float64(unit))
    spread = 0.3 * (recipe.changes.get("prior", 1) if name == "eta" else 1)
    free = pm.LogNormal(name if form == "free" else f"{name}_free", np.log(unit), spread)
    if form == "free":
        return free
    value = 1.5 * free
    named = pm.Deterministic(name, value)
    return named if form == "deterministic" else value


class Case:
    """A recipe's model, and what its data and parameters are after each thing done to it."""

    def __init__(self, recipe):
        self.recipe, (self.X, self.y) = recipe, recipe.data(14, 0)
        # Each parameter is a factor times the free variable of that name, or else times one.
        self.rules, self.is_copy, self.is_mutable = {}, False, recipe.has_data
        self.detached = set()
        for name in recipe.parameters:
            rules = {"data": (recipe.unit(name), None), "free": (1.0, name)}
            self.rules[name] = rules.get(recipe.forms[name], (1.5, f"{name}_free"))
        self.model = self._built(recipe)

    def _built(self, recipe):
        def is_one(x):
            return pt.eq(x, 1) if recipe.has_data else np.where(x == 1, 1.0, 0.0)

        def leaf(name, ls):
            return getattr(pm.gp.cov, name)(3, ls, active_dims=[0, 1])

        with pm.Model() as model, warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Nothing reads")
            values = {name: _parameter(recipe, name) for name in recipe.parameters}
            values |= {k: values[k] * x for k, x in recipe.changes.items() if k in values}
            X, y = self.X, self.y
            X, y = (pm.Data("X", X), pm.Data("y_data", y)) if recipe.has_data else (X, y)
            sigma = {
                "scalar": values["sigma"],
                "kernel": pm.gp.cov.WhiteNoise(values["sigma"]),
                "function": lambda X: recipe.sd_of(values["sigma"], X, is_one),
            }[recipe.noise]
            mean = values["level"]
            if recipe.mean != "scalar":
                mean = lambda X: recipe.mean_of(values["level"], X, is_one)  # noqa: E731
            kernel = values["eta"] ** 2 * recipe.kernel_of(values, leaf)
            GPHyperPrior("y", X, kernel, sigma, mean_func=mean, observed=y)
        return model

    def copy(self):
        original, self.model, self.is_copy = self.model, self.model.copy(), True
        if self.is_mutable:
            pm.set_data(dict(zip(["X", "y_data"], self.recipe.data(9, 9), strict=True)), original)

    def freeze(self):
        self.model, self.is_copy, self.is_mutable = freeze_dims_and_data(self.model), True, False

    def set_data(self, n):
        if self.is_mutable:
            self.X, self.y = self.recipe.data(n, n)
            pm.set_data({"X": self.X, "y_data": self.y}, model=self.model)

    def do(self, name, prune):
        if name in self.rules and name in self.model.named_vars:
            value = np.float64(0.8 * self.recipe.unit(name))
            self.model = pm.do(self.model, {name: value}, prune_vars=prune)
            # Only a copy has its Deterministic on the way to a GP that was not given it.
            if not self.is_copy and self.recipe.forms[name] == "named later":
                self.detached.add(name)
            if name not in self.detached:
                self.rules[name] = value, None
            self.is_copy = True

    def observe(self, name):
        factor, free = self.rules.get(name, (None, None))
        if free is not None:
            value = np.float64(1.2 * self.recipe.unit(name))
            self.model, self.is_copy = pm.observe(self.model, {free: value}), True
            self.rules[name] = factor * value, None

    def draw(self):
        """Return a value for each free variable."""
        names = [rv.name for rv in self.model.free_RVs]
        return {name: 0.9 * self.recipe.unit(name.removesuffix("_free")) for name in names}

    def prior(self, X):
        """Return the mean, the kernel's matrix and the noise's variances at `draw`."""
        draw, recipe = self.draw(), self.recipe
        values = {name: factor * draw.get(free, 1) for name, (factor, free) in self.rules.items()}

        def leaf(name, ls):
            return PROFILES[name](cdist(X[:, :2], X[:, :2]) / ls)

        mean, sd = (
            np.broadcast_to(part(values[name], X, lambda x: x == 1), len(X))
            for part, name in ((recipe.mean_of, "level"), (recipe.sd_of, "sigma"))
        )
        return mean, values["eta"] ** 2 * recipe.kernel_of(values, leaf), sd**2


names = st.sampled_from(list(PARAMETERS))
operations = st.one_of(
    st.tuples(st.just("do"), names, st.booleans()),
    st.tuples(st.just("copy")),
    st.tuples(st.just("set_data"), st.sampled_from([10, 14, 19])),
    st.tuples(st.just("observe"), names),
    st.tuples(st.just("freeze")),
)
