"""The terms of the model: all that no variance changes.

    match mean = m + μ_i + φ_j + e_ij,        μ_i = u_i + Σ_j (d_ij / d_i) a_j + x_iᵀγ

e is a match's own error: its mean noise and, for a mover, the match effect. No data can tell a
stayer's match effect from their u, so here u includes it. A firm's (φ, a) is a weighted sum of the
pairs of some *units*: the firm itself, its markets, and trends in size. Units come in *layers*,
each with a 2 × 2 covariance Σ. The variances θ list each layer's Σ, then those of u and of e.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from akmlib.arrays import Floats, Integers, Mask
from akmlib.network import Network
from akmlib.panel import Panel

# Variances that divide stop at this share of var y. Every other one may reach zero.
LEAST_NOISE = 1e-4


@dataclass(frozen=True, eq=False, kw_only=True)
class Design:
    """The *state* stacks φ, then a if there are two `sides`, then γ, which ends with m."""

    network: Network
    scale: float  # var y
    sides: int
    units: sparse.csr_array  # firms by units, of which the firms themselves come first
    layer: Integers  # of each unit
    trends: int = 0  # the last units, which borrow their layer's Σ and have no say in it
    covariates: Floats  # x, scaled for a standard normal prior on γ. The last is for m, with none
    # Past the layers, θ gives var u = `worker_terms` θ, and var e = `known` + `match_terms` θ.
    worker_terms: sparse.csr_array
    match_terms: sparse.csr_array
    known: Floats
    names: list[str]  # of each θ
    start: Floats
    # A sum of squares and its degrees of freedom, which bear on the last θ alone.
    within: tuple[float, float]

    @property
    def layers(self) -> int:
        return self.names.count("firm")

    @property
    def firm_side(self) -> int:
        """How many of θ belong to layers: var φ for each, with cov(φ, a) and var a if two-sided."""
        return self.layers * (2 * self.sides - 1)

    @property
    def divides(self) -> Mask:
        return np.array(self.names) == "noise"

    @property
    def unknowns(self) -> int:
        return self.sides * len(self.layer) + self.covariates.shape[1]

    @cached_property
    def time_share(self) -> sparse.csr_array:
        network = self.network
        return network.matrix_of(network.match_weight / network.worker_degree[network.worker])

    @cached_property
    def by_worker(self) -> sparse.csr_array:
        """Sums over each worker's matches."""
        network = self.network
        matches = np.arange(network.matches, dtype=np.int32)
        return sparse.csr_array((np.ones(network.matches), matches, network.worker_start))

    @cached_property
    def by_firm(self) -> sparse.csc_array:
        return dummies(self.network.firm, self.network.firms).T

    @cached_property
    def by_layer(self) -> sparse.csc_array:
        counts = np.arange(len(self.layer)) < len(self.layer) - self.trends
        return dummies(self.layer, self.layers, counts).T

    @cached_property
    def layer_weights(self) -> Floats:
        """How much of each layer's Σ the average row has."""
        return self.by_layer @ (self.network.firm_degree @ self.units.power(2)) / self.network.total

    @cached_property
    def pattern(self) -> sparse.csr_array:
        """The state by the unknowns: one or two for each unit, then the coefficients."""
        units = self.units
        pairs = units if self.sides == 1 else sparse.block_array([[units, None], [units, units]])
        return sparse.csr_array(
            sparse.block_diag([pairs, sparse.eye_array(self.covariates.shape[1])])
        )

    def of_workers(self, kept: Mask) -> "Design":
        """The same model for some of the workers alone."""
        network = self.network
        matches = np.flatnonzero(kept[network.worker])
        ends = network.worker[matches], network.firm[matches], network.count[matches]
        part, _, firms = Network(
            *ends, network.workers, network.firms, network.match_weight[matches]
        ).compact()
        units = self.units[np.flatnonzero(firms)]
        used = np.unique(units.indices)
        return replace(
            self,
            network=part,
            units=units[:, used],
            layer=self.layer[used],
            covariates=self.covariates[kept],
            worker_terms=self.worker_terms[np.flatnonzero(kept)],
            match_terms=self.match_terms[matches],
            known=self.known[matches],
        )

    def parts(self, state: Floats) -> tuple[Floats, Floats, Floats]:
        """φ, a and γ. With one side, a has no rows."""
        firms = self.network.firms
        return state[:firms], state[firms : self.sides * firms], state[self.sides * firms :]

    def quality(self, state: Floats) -> Floats:
        """m + μ − u for each worker."""
        _, workforce, slopes = self.parts(state)
        quality = self.covariates @ slopes
        if self.sides == 2:
            quality += self.time_share @ workforce
        return quality

    def outcomes(self, state: Floats, own: Floats | float = 0) -> Floats:
        """F `state`: its part in each match's mean. `own` adds a value for each worker."""
        values = (self.quality(state) + own).take(self.network.worker, axis=0)
        values += state.take(self.network.firm, axis=0)
        return values

    def gather(self, of_firms: Floats, of_workers: Floats) -> Floats:
        """The weights on the state of a weighted sum of φ and of `quality`."""
        workforce = [self.time_share.T @ of_workers] if self.sides == 2 else []
        return np.vstack([of_firms, *workforce, self.covariates.T @ of_workers])

    def totals(self, matches: Floats) -> Floats:
        """Fᵀ`matches`."""
        return self.gather(self.by_firm @ matches, self.by_worker @ matches)

    def worker_design(self, firm_shares: Floats, keep: Floats) -> sparse.csr_array:
        """Workers by state: a value per match on its φ, and `keep` times the worker's `quality`."""
        network = self.network
        blocks = [network.matrix_of(firm_shares)]
        if self.sides == 2:
            blocks.append(network.matrix_of(self.time_share.data * keep[network.worker]))
        return sparse.hstack([*blocks, sparse.csr_array(self.covariates * keep[:, None])], "csr")


def dummies(code: Integers, width: int, value: Floats | float = 1.0) -> sparse.csr_array:
    """A row for each code, with `value` in that column."""
    values, start = np.ones(len(code)) * value, np.arange(len(code) + 1, dtype=np.int32)
    matrix = sparse.csr_array((values, code.astype(np.int32), start), (len(code), width))
    matrix.eliminate_zeros()
    return matrix


def first_guesses(panel: Panel) -> dict[str, float]:
    """Rough variances, from how outcomes vary within matches, within firms and between them."""
    network, outcomes, scale = panel.network, panel.by_match, panel.by_match.variance
    jobs = np.bincount(network.firm)
    deviation = outcomes.mean - (network.sum_by_firm(outcomes.mean) / jobs)[network.firm]
    within_firms = float(deviation @ deviation) / max(network.matches - network.firms, 1)
    repeats = network.observations - network.matches
    noise = outcomes.within.sum() / repeats if repeats else within_firms / 3
    between = max(float(outcomes.mean.var()) - within_firms, scale / 20)
    worker = max(within_firms - noise * np.mean(1 / network.match_weight), scale / 20)
    guesses = {"firm": between / 3, "sorting": between / 6, "workforce": between / 3}
    return guesses | {
        "worker": 0.9 * worker,
        "match": worker / 20,
        "noise": max(noise, LEAST_NOISE * scale),
    }


# A variance's name, and its weight in each worker's var u and in each match's var e.
Term = tuple[str, ArrayLike, ArrayLike]


class Terms(NamedTuple):
    names: list[str]
    of_workers: sparse.csr_array
    of_matches: sparse.csr_array

    @classmethod
    def of(cls, network: Network, terms: Iterable[Term]) -> Self:
        def column(values: ArrayLike, length: int) -> sparse.csc_array:
            values = np.broadcast_to(values, length)
            rows = np.flatnonzero(values).astype(np.int32)
            ends = np.array([0, len(rows)], np.int32)
            return sparse.csc_array((values[rows].astype(float), rows, ends), (length, 1))

        columns = [(k, column(u, network.workers), column(e, network.matches)) for k, u, e in terms]
        names, of_workers, of_matches = zip(*columns, strict=True)
        return cls(list(names), *(sparse.hstack(part).tocsr() for part in (of_workers, of_matches)))


def basic_design(panel: Panel, sorting: bool, match_effects: bool) -> Design:
    """One variance each for u, the match effect and the noise, and one Σ for all firms."""
    network, outcomes = panel.network, panel.by_match
    repeats = network.observations - network.matches
    listed: list[Term] = [("worker", 1, 0), ("noise", 0, 1 / network.match_weight)]
    # Where no match repeats, match effects and noise are one and the same.
    if match_effects and repeats:
        listed.insert(1, ("match", ~network.is_mover, network.is_mover[network.worker]))
    terms, guesses = Terms.of(network, listed), first_guesses(panel)
    names = ["firm", *["sorting", "workforce"] * sorting, *terms.names]
    return Design(
        network=network,
        scale=outcomes.variance,
        sides=1 + sorting,
        units=sparse.eye_array(network.firms, format="csr"),
        layer=np.zeros(network.firms, np.int32),
        covariates=np.ones((network.workers, 1)),
        worker_terms=terms.of_workers,
        match_terms=terms.of_matches,
        known=np.zeros(network.matches),
        names=names,
        start=np.array([guesses[name] for name in names]),
        within=(float(outcomes.within.sum()), repeats),
    )
