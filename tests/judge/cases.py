"""What a case consists of, and its PyMC model. Only the model sees the case's units."""

import hashlib
import re
from dataclasses import astuple, dataclass, field

import numpy as np
import pymc as pm
from pymc.gp import cov
from scipy import special, stats

from pymc_pseudofermion import GPHyperPrior, Matern


@dataclass(frozen=True)
class Prior:
    """A PyMC distribution. Its methods work on the free value: a log, a logit or the value."""

    kind: str
    scale: float  # LogNormal's and Normal's sigma, a half distribution's scale, Uniform's width
    place: float = 0.0  # LogNormal's median, Normal's mean, Uniform's lower end
    powers: tuple = (0, 0)  # of the units of x and y
    scan: tuple = ()  # values that are close enough together for no peak to hide between them

    def value(self, free):
        if self.kind == "Uniform":
            return self.place + self.scale * special.expit(free)
        return free if self.kind == "Normal" else np.exp(free)

    def free(self, value):
        if self.kind == "Uniform":
            return special.logit((value - self.place) / self.scale)
        return value if self.kind == "Normal" else np.log(value)

    def at_score(self, score):
        """Return the free value below which the prior has as much mass as N(0, 1) below `score`."""
        if self.kind in ("Normal", "LogNormal"):
            return self.free(self.place) + self.scale * score
        if self.kind == "Uniform":
            return special.logit(special.ndtr(score))
        half = stats.halfnorm if self.kind == "HalfNormal" else stats.halfcauchy
        return np.log(self.scale * half.ppf(special.ndtr(score)))

    def log_density(self, free):
        if self.kind in ("Normal", "LogNormal"):
            return stats.norm.logpdf(free, self.free(self.place), self.scale)
        if self.kind == "Uniform":
            return stats.logistic.logpdf(free)
        half = stats.halfnorm if self.kind == "HalfNormal" else stats.halfcauchy
        return half.logpdf(np.exp(free), scale=self.scale) + free


@dataclass(frozen=True)
class Term:
    """A kernel times a squared amplitude. Strings name parameters."""

    kind: str
    amplitude: str
    lengths: tuple  # one for each input; the period of a Periodic or a Cosine
    shape: str | float | None = None  # Matern's smoothness, or Periodic's fixed length scale

    @property
    def shape_names(self):
        return (self.shape, *self.lengths) if isinstance(self.shape, str) else self.lengths


@dataclass(frozen=True)
class Mean:
    """A mean function whose one parameter is named b."""

    kind: str
    height: float = 1.0
    width: float = 1.0

    def __call__(self, math, x, b):
        if self.kind == "bump":
            return self.height * math.exp(-0.5 * ((x - b) / self.width) ** 2)
        if self.kind == "frequency":
            return self.height * math.sin(x * b)
        if self.kind == "phase":
            return self.height * math.sin(x / self.width + b)
        return {"constant": b, "square": b**2}[self.kind]


@dataclass(frozen=True, eq=False)
class Site:
    """One GP with its data."""

    X: np.ndarray
    y: np.ndarray
    terms: tuple
    sigma: str = "sigma"
    mean: Mean | None = None
    nu: str | None = None
    lower: float | None = None


@dataclass(frozen=True, eq=False)
class Case:
    """A posterior. Priors named like "ls[2]" are the entries of one vector variable."""

    summary: str
    priors: dict
    sites: list
    swaps: dict = field(default_factory=dict)  # parameters that may trade places
    name: str = ""
    family: str = "known"
    seed: int = 0
    units: tuple = (1.0, 1.0)

    @property
    def size(self):
        return sum(len(site.y) for site in self.sites)

    @property
    def description(self):
        kernel = " + ".join(term.kind for term in self.sites[0].terms)
        units = "units of x {:.0e} and of y {:.0e}".format(*self.units)
        return f"{self.summary}; {kernel}, N = {self.size}, {units}"

    @property
    def digest(self):
        """A hash of all that the posterior depends on, to ten digits."""
        parts = [self.units, [(name, astuple(prior)) for name, prior in self.priors.items()]]
        parts += [astuple(site) for site in self.sites]
        return hashlib.sha256(_text(parts).encode()).hexdigest()[:12]

    def unit(self, name):
        return float(np.prod(np.power(self.units, self.priors[name].powers)))

    def model(self):
        x_unit, y_unit = self.units
        with pm.Model() as model:
            values = self._variables()
            for index, site in enumerate(self.sites):
                kernels = [_kernel(term, values) for term in site.terms]
                options = {"observed": site.y * y_unit}
                if site.mean:
                    b = values["b"] / self.unit("b")
                    options["mean_func"] = y_unit * site.mean(pm.math, site.X[:, 0], b)
                if site.nu:
                    options["nu"] = values[site.nu]
                if site.lower is not None:
                    options["lower"] = site.lower * y_unit
                kernel = sum(kernels[1:], kernels[0])
                GPHyperPrior(f"y{index}", site.X * x_unit, kernel, values[site.sigma], **options)
        return model

    def _variables(self):
        values = {}
        for name, prior in self.priors.items():
            variable, index = split_entry(name)
            if variable not in values:
                count = sum(split_entry(other)[0] == variable for other in self.priors)
                shape = () if index is None else (count,)
                values[variable] = _variable(variable, prior, self.unit(name), shape)
            values[name] = values[variable] if index is None else values[variable][index]
        return values


def split_entry(name):
    """Return ("ls", 2) for "ls[2]", and ("ls", None) for "ls"."""
    variable, index = re.fullmatch(r"(\w+)(?:\[(\d+)\])?", name).groups()
    return variable, None if index is None else int(index)


def _text(part):
    if isinstance(part, list | tuple | np.ndarray):
        return "(" + ",".join(map(_text, part)) + ")"
    return f"{part:.9e}" if isinstance(part, float) else str(part)


def _variable(name, prior, unit, shape):
    place, scale = np.float64(prior.place * unit), np.float64(prior.scale * unit)
    if prior.kind == "LogNormal":
        return pm.LogNormal(name, np.log(place), np.float64(prior.scale), shape=shape)
    arguments = {"Normal": (place, scale), "Uniform": (place, place + scale)}
    return getattr(pm, prior.kind)(name, *arguments.get(prior.kind, (scale,)), shape=shape)


def _kernel(term, values):
    lengths = [values[name] for name in term.lengths]
    length = lengths[0] if len(lengths) == 1 else pm.math.stack(lengths)
    if term.kind == "Periodic":
        kernel = cov.Periodic(1, period=length, ls=term.shape)
    elif term.kind == "Matern":
        kernel = Matern(len(lengths), ls=length, nu=values[term.shape])
    else:
        kernel = getattr(cov, term.kind)(len(lengths), ls=length)
    return values[term.amplitude] ** 2 * kernel
