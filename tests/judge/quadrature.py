"""Nested adaptive quadrature, for GPs with one kernel and Gaussian noise."""

from functools import lru_cache

import numpy as np
from scipy import special

from tests.judge.dense import correlation, gaps_of, residual
from tests.judge.marginals import LEVELS, Marginal, require, shares_below
from tests.judge.planes import Plane, Spectrum, pick

DRAWS = 200_000


def marginals(case, rng):
    """Integrate twice, on grids with no node in common. The difference gives the error."""
    first, second = draws(case, rng, shift=0.2), draws(case, rng, shift=0.7)
    result = {}
    for name in first:
        quantiles = np.quantile(np.r_[first[name], second[name]], LEVELS)
        gap = shares_below(first[name], quantiles) - shares_below(second[name], quantiles)
        # The floor stands for the errors that both grids share.
        result[name] = Marginal(quantiles, np.sqrt(gap**2 / 2 + LEVELS * (1 - LEVELS) / 50_000))
    return result


def draws(case, rng, shift=0.5):
    """Return draws of every parameter, in no random order."""
    groups = {}
    for site in case.sites:
        names = site.terms[0].shape_names + (("b",) if site.mean else ())
        groups.setdefault(names, []).append(_Site(site, case.priors))
    result = {}
    for names, sites in groups.items():
        result |= _Axis(_Group(case.priors, names, sites, shift), {}).draw(DRAWS, rng)
    for name in [name for name in result if name.startswith("untrusted")]:
        share = result.pop(name).sum() / DRAWS
        require(share < 3e-4, f"{share:.2%} of the mass is at a grid's edge or beyond float64")
    return result


class _Site:
    def __init__(self, site, priors):
        self.site, self.term, self.gaps = site, site.terms[0], gaps_of(site.X)
        self.plane = Plane(len(site.y), priors[self.term.amplitude], priors[site.sigma])
        # The mean's parameter is the innermost, and leaves the matrix as it is.
        self.decompose = lru_cache(1)(self._decompose)
        if self.term.kind == "Periodic":
            powers = special.ive(np.arange(30), 0.25 / self.term.shape**2)
            self.powers = np.r_[powers[0], 2 * powers[1:][powers[1:] > 1e-10]]
        else:
            self.powers = np.array([0.0, 1.0])

    def _decompose(self, *shape):
        if self.term.kind in ("Periodic", "Cosine"):
            # A short Fourier series, which makes a scan of 10^5 periods affordable.
            angles = 2 * np.pi * self.site.X / shape[0] * np.arange(len(self.powers))
            roots = np.sqrt(self.powers)
            features = np.hstack([roots * np.cos(angles), (roots * np.sin(angles))[:, 1:]])
            vectors, singular, _ = np.linalg.svd(features, full_matrices=False)
            return singular**2, vectors
        values = dict(zip(self.term.shape_names, shape, strict=True))
        eigenvalues, vectors = np.linalg.eigh(correlation(self.term, self.gaps, values))
        # Eigenvalues below this are rounding errors.
        return np.maximum(eigenvalues, 1e-16 * eigenvalues[-1]), vectors

    def spectrum(self, values):
        eigenvalues, vectors = self.decompose(*(values[name] for name in self.term.shape_names))
        y = residual(self.site, values)
        projections, left_out = y @ vectors, len(y) - len(eigenvalues)
        rest = y - vectors @ projections if left_out else np.zeros(1)
        return Spectrum(eigenvalues, projections**2, left_out, rest @ rest)


class _Group:
    """Sites that share the parameters `names`, and have their own amplitudes and noises."""

    def __init__(self, priors, names, sites, shift):
        self.priors, self.names, self.sites, self.shift = priors, names, sites, shift
        self.tolerance = 2e-4 if len(names) == 1 else 1e-3
        self.starts = {name: self._start(priors[name]) for name in names}

    def _start(self, prior):
        nodes = prior.at_score(np.arange(-7, 7) + self.shift)
        if prior.scan:
            scan = prior.free(np.sort(prior.scan))
            scan = scan[:-1] + self.shift * np.diff(scan)
            scan = scan[(scan > nodes[0]) & (scan < nodes[-1])]
            nodes = np.union1d(nodes, scan)
        return nodes


class _Leaf:
    def __init__(self, group, values):
        self.parts = [(site, site.spectrum(values)) for site in group.sites]
        self.log_mass = sum(site.plane.log_mass(spectrum) for site, spectrum in self.parts)

    def draw(self, count, rng):
        result = {}
        for site, spectrum in self.parts:
            eta, sigma, untrusted = site.plane.draw(spectrum, count, rng)
            result |= {site.term.amplitude: eta, site.site.sigma: sigma}
            result[f"untrusted {site.site.sigma}"] = np.array([untrusted])
        return result


class _Axis:
    """The integral over the next parameter that `values` lacks, and over all later ones."""

    def __init__(self, group, values):
        self.group, self.values, self.name = group, values, group.names[len(values)]
        self.prior = group.priors[self.name]
        self.nodes, self.heights, self.children = np.empty(0), np.empty(0), []
        new = group.starts[self.name]
        while len(new):
            self._add(new)
            require(len(self.nodes) < 300_000, f"the grid of {self.name} does not converge")
            new = _refinements(self.nodes, self.heights, group.tolerance)
        self.log_mass = self.heights.max() + np.log(self._weights().sum())

    def _add(self, new):
        child = _Leaf if self.name == self.group.names[-1] else _Axis
        made = [child(self.group, self.values | {self.name: x}) for x in self.prior.value(new)]
        heights = self.prior.log_density(new) + [each.log_mass for each in made]
        require(np.isfinite(heights).all(), f"the density is not finite along {self.name}")
        nodes, children = np.r_[self.nodes, new], self.children + made
        order = np.argsort(nodes)
        self.nodes, self.heights = nodes[order], np.r_[self.heights, heights][order]
        self.children = [children[index] for index in order]

    def _weights(self):
        return np.exp(self.heights - self.heights.max()) * np.gradient(self.nodes)

    def draw(self, count, rng):
        picks = pick(self._weights(), count, rng)
        chosen = zip(*np.unique(picks, return_counts=True), strict=True)
        parts = [self.children[index].draw(times, rng) for index, times in chosen]
        result = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
        at_edge = np.isin(picks, [0, len(self.nodes) - 1])
        result[f"untrusted {self.name}"] = np.array([at_edge.sum()])
        return result | {self.name: self.prior.value(self._between_nodes(count, rng))}

    def _between_nodes(self, count, rng):
        """Draw from the density whose log is linear between the nodes."""
        indices = np.arange(len(self.nodes))
        edges = np.linspace(0, indices[-1], 16 * indices[-1] + 1)
        heights = np.interp((edges[1:] + edges[:-1]) / 2, indices, self.heights)
        edges = np.interp(edges, indices, self.nodes)
        cells = pick(np.exp(heights - heights.max()) * np.diff(edges), count, rng)
        return rng.uniform(edges[cells], edges[cells + 1])


def _refinements(nodes, heights, tolerance):
    """Return the midpoints of the intervals whose mass is uncertain."""
    widths, rises = np.diff(nodes), np.diff(heights)
    bends = np.pad(2 * np.abs(np.diff(rises / widths)) / (widths[1:] + widths[:-1]), 1)
    bulges = np.maximum(bends[1:], bends[:-1]) * widths**2 / 8
    log_total = special.logsumexp(heights, b=np.gradient(nodes))
    # A peak may rise well above the parabola through its neighbours.
    tops = np.maximum(heights[1:], heights[:-1]) + np.minimum(4 * bulges, 100)
    shares = np.exp(np.minimum(tops + np.log(widths) - log_total, 0))
    split = (shares * np.minimum(np.maximum(bulges, rises**2 / 12), 1) > tolerance) | (shares > 0.2)
    # The highest local maxima are climbed, however low they look so far.
    peaks = np.flatnonzero((rises[:-1] > 0) & (rises[1:] < 0))
    peaks = peaks[np.argsort(-heights[peaks + 1])[:20]]
    beside = np.r_[peaks, peaks + 1]
    split[beside] |= bulges[beside] > 0.5
    return (nodes[:-1] + widths / 2)[split & (widths > 1e-10)]
