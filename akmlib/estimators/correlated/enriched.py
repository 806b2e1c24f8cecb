"""The enriched model: the basic one, plus each further term that the data can support.

size and mobility   φ and a follow a quadratic in log size, and μ a line in mover status and log
                    career length. Σ and stayers' var u differ by class of size, and movers have
                    their own var u.
uneven noise        σ² differs by class, mover status and length of job. Movers' match variance
                    differs by class, and for workers who move together.
serial noise        Noise is correlated within a match.
markets             A further layer of (φ, a) is shared by linked firms.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np
from pandas.util import hash_array
from scipy import sparse

from akmlib.arrays import Floats, Integers
from akmlib.estimators.correlated.design import LEAST_NOISE, Design, Term, Terms, first_guesses
from akmlib.estimators.correlated.markets import market_loadings
from akmlib.estimators.correlated.noise import POOLING, Noise
from akmlib.network import Network
from akmlib.panel import Panel

MOST_CLASSES = 3
# What a term needs, in each class that it has.
FEWEST_FIRMS, FEWEST_MOVERS, FEWEST_STAYERS, FEWEST_REPEATS, FEWEST_MARKETS = 50, 100, 30, 30, 8
# The priors of the coefficients, which only weak data feel. A worker's covariate may explain about
# this share of var y, and a trend in size this share of what small firms' own pairs do.
COVARIATE_SHARE, TREND_SHARE = 0.05, 0.15


@dataclass(frozen=True, eq=False)
class Enriched:
    """The design, with what it took from the data and the terms that it had to leave out."""

    design: Design
    size_class: Integers
    market: Integers  # one of each firm's
    noise: Noise | None
    omitted: list[str]

    @classmethod
    def of(cls, panel: Panel) -> Self:
        network, scale = panel.network, panel.by_match.variance
        size_class, markets, noise = size_classes(network), market_loadings(network), None
        classes, market = int(size_class.max()) + 1, markets.indices[markets.indptr[:-1]]
        sizes = np.log(network.firm_rows)[:, None] ** np.arange(1, 3)
        omitted = ["variances by firm size (too few firms or movers)"] * (classes == 1)
        if network.firms < FEWEST_FIRMS:
            sizes, omitted = sizes[:, :0], ["firm size (too few firms)"]
        if np.sum(np.bincount(markets.indices) > 1) < FEWEST_MARKETS:
            markets = markets[:, :0]
            omitted.append("markets, which are groups of linked firms (too few of them)")
        if network.observations - network.matches >= FEWEST_REPEATS:
            noise = Noise.of(panel, size_class, LEAST_NOISE * scale)
        if noise is None or noise.autocorrelation is None:
            omitted.append(
                "serial noise (too few jobs are seen in three successive periods, so any lasting "
                "noise counts in the worker share with matches)"
            )

        terms = Terms.of(network, _terms(network, size_class, noise))
        names = ["firm", "sorting", "workforce"] * (classes + bool(markets.shape[1]))
        guesses = first_guesses(panel) | ({"noise": noise.variance} if noise else {})
        start = np.array([guesses[name] for name in names + terms.names])
        start[3 * classes : len(names)] /= 4
        trends = np.sqrt(TREND_SHARE) * _whitened(sizes, network.firm_degree)
        careers = np.column_stack([network.is_mover, np.log(network.worker_rows)])
        careers = np.sqrt(COVARIATE_SHARE * scale) * _whitened(careers, network.worker_degree)
        shared = np.repeat([classes, 0], [markets.shape[1], trends.shape[1]])
        design = Design(
            network=network,
            scale=scale,
            sides=2,
            units=sparse.hstack([sparse.eye_array(network.firms), markets, trends], "csr"),
            layer=np.append(size_class, shared),
            trends=trends.shape[1],
            covariates=np.column_stack([careers, np.ones(network.workers)]),
            worker_terms=terms.of_workers,
            match_terms=terms.of_matches,
            known=(noise.of_mean if noise else 0) * 1.0 * ~network.is_mover[network.worker],
            names=names + terms.names,
            start=start,
            within=(POOLING * noise.variance, POOLING) if noise else (0, 0),
        )
        return cls(design, size_class, market, noise, omitted)


def _terms(network: Network, size_class: Integers, noise: Noise | None) -> Iterator[Term]:
    moving, staying = network.is_mover[network.worker], ~network.is_mover
    classes = [size_class[network.firm] == k for k in range(size_class.max() + 1)]
    stayers = [staying & in_class[network.worker_start[:-1]] for in_class in classes]
    apart = min(map(np.sum, stayers)) >= FEWEST_STAYERS
    for workers in [network.is_mover, *stayers] if apart else [1]:
        yield "worker", workers, 0
    if noise is None:
        for in_class in classes:
            yield "noise", 0, in_class / network.match_weight
        return
    alone = _alone(network)
    for workers, in_class in zip(stayers, classes, strict=True):
        yield "match", 0 if apart else workers, in_class * moving * alone
    yield "match", 0, moving * (1 - alone)
    # A job of one row hides its noise, which in a part year may be far above other jobs'.
    single = moving & (network.count == 1)
    if min(single.sum(), (moving & ~single).sum()) >= FEWEST_MOVERS:
        yield "match", 0, single
    # Movers' noise keeps a free scale, since too high a value would leave no room for φ.
    yield "noise", 0, moving * noise.of_mean / noise.variance


def size_classes(network: Network) -> Integers:
    """Each firm's class by its number of rows, in as many classes as have enough data."""
    size, movers = network.firm_rows, np.bincount(network.movers.firm, minlength=network.firms)
    for classes in range(MOST_CLASSES, 1, -1):
        # Equal numbers of firms would leave most rows in one class, and equal rows few firms.
        levels = np.arange(1, classes) / classes
        cuts = np.quantile(size, levels, weights=np.sqrt(size), method="inverted_cdf")
        size_class = np.searchsorted(cuts, size).astype(np.int32)
        firms, moves = (np.bincount(size_class, each, classes) for each in (None, movers))
        if firms.min() >= FEWEST_FIRMS and moves.min() >= FEWEST_MOVERS:
            return size_class
    return np.zeros(network.firms, np.int32)


def _alone(network: Network) -> Floats:
    """For each match, one over the number of workers who have the same set of firms as its own.

    Workers who move together, as when a firm changes its ID, keep much of their pay. Counted as
    other movers, they would make all moves look quiet, and φ would take up the rest.
    """
    route = np.add.reduceat(hash_array(network.firm + 1), network.worker_start[:-1])
    _, route, workers = np.unique(route, return_inverse=True, return_counts=True)
    return 1 / workers[route][network.worker]


def _whitened(columns: Floats, weights: Floats) -> Floats:
    """Uncorrelated combinations of mean 0 and variance 1 over rows, less any that do not vary."""
    centred = columns - weights @ columns / weights.sum()
    values, vectors = np.linalg.eigh((centred.T * weights) @ centred / weights.sum())
    varies = values > 1e-9
    return centred @ (vectors[:, varies] / np.sqrt(values[varies]))
