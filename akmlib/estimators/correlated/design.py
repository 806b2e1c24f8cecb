"""The model's statement: all that no variance changes.

The *state* stacks every φ, then every a if there is sorting, then γ, whose last entry is m. The
matches' mean outcomes are  F state + u + e.  The methods here take blocks, with a column for each
of several states or outcomes.

**Each firm's pair (φ, a).** The pair is a weighted sum of the independent pairs of some *factors*:
the firm itself, the markets that it is in, and a trend in size. Factors take their 2 × 2 covariance
from a few *layers*, each of which has a Σ to be fitted. A market takes one layer's Σ, and a firm
may take a blend of several.

Without sorting a is zero. There is then one *side* in place of two, and Σ is var φ alone.

**Each worker's own part u, and each match's error e.** Both are sums of *terms*. A term is one
variance to be fitted, times a weight for each worker and each match: for instance, one for the
stayers of small firms and zero for all others.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from akmlib.arrays import Floats, Integers, Mask
from akmlib.linalg.blocks import Entries, Product
from akmlib.linalg.system import like_adjacency
from akmlib.network import Network

# The entries of a Σ: var φ, cov(φ, a) and var a. That for sides j and k is entry j + k.
ENTRIES = ("firm", "sorting", "workforce")
# Variances of noise stop at this share of var y, since we divide by them. Others may reach zero.
LEAST_NOISE = 1e-4


class Root(NamedTuple):
    """For each factor, φ = s h and a = c h + r g, where h and g are standard normal."""

    s: Floats
    c: Floats
    r: Floats


@dataclass(frozen=True, eq=False, kw_only=True)
class Layers:
    """The firms are the first factors. The trends are the last, and their Σ is not fitted."""

    names: list[str]
    sides: int
    loadings: sparse.csr_array  # firms by factors
    blend: sparse.csr_array  # factors by layers
    trends: int = 0
    trend_covariance: Floats = field(default_factory=lambda: np.zeros(3))

    @classmethod
    def one_for_all(cls, firms: int, sides: int) -> Self:
        return cls(
            names=["firms"],
            sides=sides,
            loadings=sparse.eye_array(firms, format="csr"),
            blend=sparse.csr_array(np.ones((firms, 1))),
        )

    @property
    def count(self) -> int:
        return len(self.names)

    @property
    def factors(self) -> int:
        return self.loadings.shape[1]

    @property
    def entries(self) -> int:
        """Of each Σ."""
        return 2 * self.sides - 1

    @property
    def variances(self) -> int:
        """How many of θ belong to the layers. They come first."""
        return self.count * self.entries

    def covariances(self, theta: Floats) -> Floats:
        """A row for each layer, with the entries of its Σ."""
        return theta[: self.variances].reshape(self.count, self.entries)

    @cached_property
    def of_firms(self) -> Floats:
        """Firms by layers: how much of each Σ is in the covariance of a firm's pair."""
        return (self.loadings.power(2) @ self.blend).toarray()

    def root(self, theta: Floats) -> Root:
        """The Cholesky root of each factor's covariance, which exists even if that is singular."""
        covariance = np.zeros((self.factors, 3))
        covariance[:, : self.entries] = self.blend @ self.covariances(theta)
        covariance[self.factors - self.trends :] = self.trend_covariance
        firm, sorting, workforce = covariance.T
        s = np.sqrt(firm)
        c = np.divide(sorting, s, out=np.zeros(len(s)), where=s > 0)
        r = np.sqrt(np.maximum(workforce - c**2, 0))
        return Root(s, c, r)

    def among(self, firms: Integers) -> Self:
        """For these firms alone, less the factors that none of them has."""
        loadings = self.loadings[firms]
        is_used = np.bincount(loadings.indices, minlength=self.factors) > 0
        is_used[self.factors - self.trends :] = True
        used = np.flatnonzero(is_used)
        return replace(self, loadings=loadings[:, used], blend=self.blend[used])


class Term(NamedTuple):
    """Its `name` is "worker", "match" or "noise". Several terms may have the same."""

    name: str
    in_u: ArrayLike = 0
    in_e: ArrayLike = 0


@dataclass(frozen=True, eq=False)
class Terms:
    """var u = `in_u` θ  and  var e = `known` + `in_e` θ,  where θ has a variance for each term."""

    names: list[str]
    in_u: sparse.csc_array
    in_e: sparse.csc_array
    known: Floats

    @classmethod
    def of(cls, network: Network, terms: Iterable[Term], known: Floats) -> Self:
        names = []
        in_u = []
        in_e = []
        for term in terms:
            names.append(term.name)
            in_u.append(_column(term.in_u, network.workers))
            in_e.append(_column(term.in_e, network.matches))
        return cls(names, sparse.hstack(in_u, "csc"), sparse.hstack(in_e, "csc"), known)

    def among(self, workers: Integers, matches: Integers) -> Self:
        return replace(
            self, in_u=self.in_u[workers], in_e=self.in_e[matches], known=self.known[matches]
        )


def _column(weights: ArrayLike, length: int) -> sparse.csc_array:
    values = np.broadcast_to(weights, length)
    rows = np.flatnonzero(values).astype(np.int32)
    ends = np.array([0, len(rows)], np.int32)
    return sparse.csc_array((values[rows].astype(float), rows, ends), (length, 1))


class Parts(NamedTuple):
    """Views of a state. Without sorting, `workforce` has no rows."""

    firm: Floats
    workforce: Floats
    slopes: Floats


class Within(NamedTuple):
    """A sum of squares and its degrees of freedom, which bear on the last variance alone."""

    squares: float
    freedom: float


@dataclass(frozen=True, eq=False, kw_only=True)
class Design:
    """θ lists the `layers`' variances and then the `terms`'. Its search begins at `start`."""

    network: Network
    var_outcome: float
    layers: Layers
    terms: Terms
    covariates: Floats  # x, scaled for a standard normal prior on γ. The last is for m, with none
    within: Within
    start: Floats

    @property
    def names(self) -> list[str]:
        """Of each of θ."""
        return [*ENTRIES[: self.layers.entries] * self.layers.count, *self.terms.names]

    @property
    def of_terms(self) -> slice:
        """Where the terms' variances are in θ."""
        return slice(self.layers.variances, None)

    @property
    def is_noise(self) -> Mask:
        return np.array(self.names) == "noise"

    @property
    def unknowns(self) -> int:
        """One or two for each factor, and then γ."""
        return self.layers.sides * self.layers.factors + self.covariates.shape[1]

    @cached_property
    def layer_weights(self) -> Floats:
        """How much of each layer's Σ the average row has."""
        return self.network.firm_degree @ self.layers.of_firms / self.network.total

    @cached_property
    def time_share(self) -> Product:
        """s, workers by firms."""
        return like_adjacency(self.network, self.network.time_share)

    @cached_property
    def by_firm(self) -> Product:
        """Sums over each firm's matches."""
        return self._sums_by(self.network.firm, self.network.firms)

    @cached_property
    def by_worker(self) -> Product:
        """Sums over each worker's matches."""
        return self._sums_by(self.network.worker, self.network.workers)

    def _sums_by(self, node: Integers, nodes: int) -> Product:
        return Product((nodes, len(node)), Entries(node, *self._each_match))

    @cached_property
    def _each_match(self) -> tuple[Integers, Floats]:
        return np.arange(self.network.matches, dtype=np.int32), np.ones(self.network.matches)

    def parts(self, state: Floats) -> Parts:
        firms = self.network.firms
        return Parts(*np.split(state, [firms, self.layers.sides * firms]))

    def sides(self, state: Floats) -> tuple[Floats, ...]:
        """φ and, if there is sorting, a."""
        return self.parts(state)[: self.layers.sides]

    def quality(self, state: Floats) -> Floats:
        """m + μ − u for each worker."""
        parts = self.parts(state)
        quality = self.covariates @ parts.slopes
        if self.layers.sides == 2:
            self.time_share.add(parts.workforce, quality)
        return quality

    def outcomes(self, state: Floats) -> Floats:
        """F `state`: its part in each match's mean."""
        values = self.by_worker.T @ self.quality(state)
        self.by_firm.T.add(self.parts(state).firm, values)
        return values

    def on_state(self, on_firm: Floats, on_quality: Floats) -> Floats:
        """The weights on the state of a weighted sum of each φ and each worker's `quality`."""
        blocks = [on_firm]
        if self.layers.sides == 2:
            blocks.append(self.time_share.T @ on_quality)
        return np.vstack([*blocks, self.covariates.T @ on_quality])

    def totals(self, matches: Floats) -> Floats:
        """Fᵀ`matches`."""
        return self.on_state(self.by_firm @ matches, self.by_worker @ matches)

    def among(self, kept: Mask) -> Self:
        """The same model for some of the workers alone."""
        network = self.network
        matches = np.flatnonzero(kept[network.worker])
        part, _, has_match = Network(
            network.worker[matches],
            network.firm[matches],
            network.count[matches],
            network.workers,
            network.firms,
            network.match_weight[matches],
        ).compact()
        return replace(
            self,
            network=part,
            layers=self.layers.among(np.flatnonzero(has_match)),
            terms=self.terms.among(np.flatnonzero(kept), matches),
            covariates=self.covariates[kept],
        )
