"""Targets: sums of variances and covariances of the effects,  θ = βᵀAβ.

A *part* is a sparse matrix that turns the stacked effects β = (μ, φ) into a value for each of some
cells, such as workers, firms or industries. A *form* is a weighted covariance of two parts over
their cells, or a sum of such. The variance of firm effects over rows is

    group = Group.whole(network)
    variance(group.firm, group.firm_weight)

and forms combine by +, − and multiplying by a number. A part's rows can be picked or averaged by
another matrix: `group.firm[[4, 7]]` has the effects of the group's firms number 4 and 7.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import sparse

from akmlib.arrays import Floats, Integers, Mask, inner, scaled
from akmlib.data import Panel
from akmlib.errors import InputError
from akmlib.estimators.decomposition import CONTROLS
from akmlib.linalg.influence import Influence
from akmlib.linalg.matches import MatchSums
from akmlib.linalg.two_way import TwoWay
from akmlib.network import Network


class Diagonal(NamedTuple):
    """A term's B_ii by match, in closed form: `fixed`, plus what movers add through their firms."""

    fixed: Floats
    of_movers: Callable[[Influence], Floats]

    def at(self, influence: Influence, network: Network) -> Floats:
        values = self.fixed.copy()
        values[network.mover_matches] += self.of_movers(influence)
        return values


@dataclass(frozen=True, eq=False)
class Covariance:
    """Of two parts over cells with these `share`s. A known `diagonal` spares it any probes."""

    left: sparse.csr_array
    right: sparse.csr_array
    share: Floats
    diagonal: Diagonal | None = None

    def between(self, one: Floats, other: Floats) -> Floats:
        """oneᵀ A other, for two sets of effects or for each pair of columns."""
        one_way = self._covariance(self.left @ one, self.right @ other)
        if self.left is self.right or one is other:
            return one_way
        return (one_way + self._covariance(self.right @ one, self.left @ other)) / 2

    def times(self, effects: Floats) -> Floats:
        """Aβ."""
        one_way = self.left.T @ self._weighted(self.right @ effects)
        if self.left is self.right:
            return one_way
        return (one_way + self.right.T @ self._weighted(self.left @ effects)) / 2

    def root(self, part: sparse.csr_array, probes: Floats) -> Floats:
        """Weights on the effects. Those of the two parts have a product whose mean is A."""
        values = scaled(np.sqrt(self.share), probes)
        return part.T @ (values - np.outer(self.share, values.sum(axis=0)))

    def on_workers(self, workers: int) -> Floats:
        """A's diagonal, for the effects of these many workers."""
        if not all((part.indices < workers).any() for part in (self.left, self.right)):
            return np.zeros(workers)
        in_cells = self.share @ self.left.multiply(self.right)
        in_means = (self.share @ self.left) * (self.share @ self.right)
        return (in_cells - in_means)[:workers]

    def _weighted(self, values: Floats) -> Floats:
        return scaled(self.share, values - self._mean(values))

    def _covariance(self, a: Floats, b: Floats) -> Floats:
        return np.einsum("c,c...,c...->...", self.share, a, b) - self._mean(a) * self._mean(b)

    def _mean(self, values: Floats) -> Floats:
        return np.einsum("c,c...", self.share, values)


@dataclass(frozen=True, eq=False, kw_only=True)
class PooledCovariance(Covariance):
    """Of firms' effects, with each run of cells centred on its own. Runs have these `sizes`."""

    sizes: Integers

    @classmethod
    def joined(cls, terms: Sequence[Self], factors: Floats) -> "Form":
        """Their sum by these factors as one term, which takes one solve, however they cancel."""
        left, right = (
            sparse.vstack([getattr(t, k) for t in terms], "csr") for k in ("left", "right")
        )
        share = np.concatenate([c * term.share for c, term in zip(factors, terms, strict=True)])
        return Form({cls(left, right, share, sizes=np.concatenate([t.sizes for t in terms])): 1.0})

    def _weighted(self, values: Floats) -> Floats:
        totals = MatchSums(self.sizes, self.share)
        means = scaled(1 / (totals @ np.ones(len(self.share))), totals @ values)
        return scaled(self.share, values) - totals.expand(means)

    def _covariance(self, a: Floats, b: Floats) -> Floats:
        return inner(a, self._weighted(b))


@dataclass(frozen=True, eq=False)
class OutcomeVariance:
    """The variance of the net outcome over some `rows`, whose weights have these `roots`."""

    rows: Integers | Mask | slice
    roots: Floats

    def between(self, one: Floats, other: Floats) -> Floats:
        """As for a `Covariance`, but of two outcomes, each times √w."""
        return inner(self.centred(one), self.centred(other)) / self.total

    def times(self, outcome: Floats) -> Floats:
        values = self.centred(outcome)
        values /= self.total
        if len(values) == len(outcome) and isinstance(self.rows, slice):
            return values
        product = np.zeros(outcome.shape)
        product[self.rows] = values
        return product

    @cached_property
    def total(self) -> float:
        return float(inner(self.roots, self.roots))

    def centred(self, outcome: Floats) -> Floats:
        values = outcome[self.rows]
        mean = np.einsum("r,r...", self.roots, values) / self.total
        centred = np.multiply.outer(self.roots, -mean)
        centred += values
        return centred


class RawVariance(OutcomeVariance):
    """The same for the raw outcome: the net one plus the controls' part, whatever γ̂ is."""


@dataclass(frozen=True, eq=False)
class WithControls:
    """The covariance over all rows of the controls' part Zγ with one `side`, or else with itself.

    `side` is true at the workers' effects, or at the firms'. Zγ comes centred, and times √w.
    """

    two_way: TwoWay
    side: Mask | None

    def between(self, effects: tuple[Floats, Floats], controls: tuple[Floats, Floats]) -> Floats:
        """As for a `Covariance`, at two sets of effects and the Zγ that goes with each."""
        one, other = map(self._on_rows, effects, controls)
        both_ways = inner(one, controls[1]) + inner(other, controls[0])
        return both_ways / (2 * self.two_way.network.total)

    def times(self, effects: Floats, controls: Floats) -> tuple[Floats, Floats]:
        """Aβ, as weights on the effects and on Zγ."""
        on_effects, on_controls = self.against(controls / 2)
        on_controls += self._on_rows(effects, controls) / (2 * self.two_way.network.total)
        return on_effects, on_controls

    def against(self, values: Floats) -> tuple[Floats, Floats]:
        """Such weights for the covariance of the `side` with these centred values."""
        values = values / self.two_way.network.total
        totals = self.two_way.totals(values)
        if self.side is None:
            return np.zeros(totals.shape), values
        return scaled(self.side, totals), np.zeros(values.shape)

    def _on_rows(self, effects: Floats, controls: Floats) -> Floats:
        return controls if self.side is None else self.two_way.predict(scaled(self.side, effects))


Term = Covariance | OutcomeVariance | WithControls


@dataclass(frozen=True, eq=False)
class Form:
    """`terms` gives each term's coefficient. Forms that share a term share the work on it."""

    terms: dict[Term, float]

    def __add__(self, other: "Form") -> "Form":
        both = self.terms | other.terms
        return Form({term: self.terms.get(term, 0) + other.terms.get(term, 0) for term in both})

    def __mul__(self, factor: float) -> "Form":
        return Form({term: factor * coefficient for term, coefficient in self.terms.items()})

    __rmul__ = __mul__

    def __neg__(self) -> "Form":
        return -1 * self

    def __sub__(self, other: "Form") -> "Form":
        return self + -other

    def __truediv__(self, divisor: float) -> "Form":
        return self * (1 / divisor)


def covariance(
    left: sparse.sparray, right: sparse.sparray, weight: Floats, diagonal: Diagonal | None = None
) -> Form:
    """The covariance of two parts. Both have a row for each cell, as `weight` has."""
    weight = np.asarray(weight, float)
    if left.shape != right.shape or left.shape[0] != len(weight):
        raise InputError(
            f"The parts have shapes {left.shape} and {right.shape}, and there are {len(weight)} "
            "weights. All need the same cells: beside `firm`, use `workforce` and not `worker`."
        )
    if not (weight.min() >= 0 and weight.any()):
        raise InputError("The cells' weights must be zero or more, and not all zero.")
    one = sparse.csr_array(left)
    other = one if right is left else sparse.csr_array(right)
    return Form({Covariance(one, other, weight / weight.sum(), diagonal): 1.0})


def variance(part: sparse.sparray, weight: Floats, diagonal: Diagonal | None = None) -> Form:
    return covariance(part, part, weight, diagonal)


def outcome_variance(
    panel: Panel, rows: Integers | Mask | slice = slice(None), is_raw: bool = False
) -> Form:
    """var y, net of the controls unless it `is_raw`, over some of the panel's rows or all."""
    if panel.weights is None:
        roots = np.broadcast_to(1.0, len(panel.position[rows]))
    else:
        roots = np.sqrt(panel.weights[rows])
    kind = RawVariance if is_raw else OutcomeVariance
    return Form({kind(rows, roots): 1.0})


def with_controls(two_way: TwoWay) -> dict[str, Form]:
    """var Zγ, cov(μ, Zγ) and cov(φ, Zγ) over all rows."""
    network = two_way.network
    is_worker = np.arange(network.workers + network.firms) < network.workers
    sides = None, is_worker, ~is_worker
    forms = [Form({WithControls(two_way, side): 1.0}) for side in sides]
    return dict(zip(CONTROLS, forms, strict=True))


@dataclass(frozen=True, eq=False)
class Group:
    """Some of a network's rows, as the weight of their `links` between `workers` and `firms`.

    Those two list the network's numbers of the group's nodes, in the order of its parts' cells.
    """

    network: Network
    workers: Integers
    firms: Integers
    links: sparse.csr_array

    @classmethod
    def whole(cls, network: Network) -> Self:
        workers = np.arange(network.workers, dtype=np.int32)
        firms = np.arange(network.firms, dtype=np.int32)
        return cls(network, workers, firms, network.adjacency)

    @classmethod
    def of_rows(cls, panel: Panel, rows: Integers | Mask) -> Self:
        """Rows are in the panel's order, in which `data.covariates` gives any column."""
        network = panel.network
        numbers: Any = np.asarray(rows)
        if numbers.dtype == bool:
            if len(numbers) != panel.observations:
                raise InputError(f"Give a mask of the panel's {panel.observations:,} rows.")
            numbers = np.flatnonzero(numbers)
        match = np.searchsorted(network.row_start, numbers, side="right") - 1
        weight = np.ones(len(numbers)) if panel.weights is None else panel.weights[numbers]
        workers, worker = np.unique(network.worker[match], return_inverse=True)
        firms, firm = np.unique(network.firm[match], return_inverse=True)
        return cls(network, workers, firms, sparse.csr_array((weight, (worker, firm))))

    @cached_property
    def worker_weight(self) -> Floats:
        return self.links @ np.ones(len(self.firms))

    @cached_property
    def firm_weight(self) -> Floats:
        return self.links.T @ np.ones(len(self.workers))

    @cached_property
    def worker(self) -> sparse.csr_array:
        """The part μ, with a cell for each of the group's workers."""
        return self._picking(self.workers)

    @cached_property
    def firm(self) -> sparse.csr_array:
        """The part φ, with a cell for each of the group's firms."""
        return self._picking(self.network.workers + self.firms)

    @cached_property
    def workforce(self) -> sparse.csr_array:
        """The part μ̄: the mean worker effect of the group's rows at each of its firms."""
        staff = self.links.T.tocsr()
        shares = staff.data / np.repeat(self.firm_weight, np.diff(staff.indptr))
        return sparse.csr_array(
            (shares, self.workers[staff.indices], staff.indptr), self.firm.shape
        )

    def components(self, diagonals: dict[str, Diagonal] | None = None) -> dict[str, Form]:
        """var μ, var φ and cov(μ, φ) over the rows. φ is fixed in a firm, so the last needs μ̄."""
        known = diagonals or {}
        return {
            "var_worker": variance(self.worker, self.worker_weight, known.get("var_worker")),
            "var_firm": variance(self.firm, self.firm_weight, known.get("var_firm")),
            "cov": covariance(self.workforce, self.firm, self.firm_weight, known.get("cov")),
        }

    def _picking(self, places: Integers) -> sparse.csr_array:
        shape = len(places), self.network.workers + self.network.firms
        start = np.arange(len(places) + 1, dtype=np.int32)
        return sparse.csr_array((np.ones(len(places)), places, start), shape)


def components(network: Network) -> dict[str, Form]:
    """The three components over all rows, whose B_ii follow from `linalg.influence`."""
    rows = network.total
    none = np.broadcast_to(0.0, network.matches)
    # Without firms, a match would move only its own worker's effect, and the mean of all.
    through_worker = (network.time_share - network.match_weight / rows) / rows

    def of_worker(influence: Influence) -> Floats:
        return (influence.firm_leverage - 2 * influence.response + influence.dispersion) / rows

    def of_firm(influence: Influence) -> Floats:
        return influence.dispersion / rows

    def of_covariance(influence: Influence) -> Floats:
        return (influence.response - influence.dispersion) / rows

    return Group.whole(network).components(
        {
            "var_worker": Diagonal(through_worker, of_worker),
            "var_firm": Diagonal(none, of_firm),
            "cov": Diagonal(none, of_covariance),
        }
    )


def between_firms(network: Network) -> Form:
    """var(μ̄ + φ). Its estimate is the variance of firms' mean outcome, so B_ii needs no solve."""
    whole = Group.whole(network)
    fixed = network.match_weight * (1 / network.firm_degree[network.firm] - 1 / network.total)
    none = np.zeros(network.movers.matches)
    diagonal = Diagonal(fixed / network.total, lambda _: none)
    return variance(whole.workforce + whole.firm, whole.firm_weight, diagonal)
