"""The enriched model: the basic one, plus each further part that the data can support.

size and links   φ and a follow a line in log size. Their Σ blends those of a large firm, a small
                 one, and one that no mover links to any other.
markets          Linked firms share further pairs (φ, a).
mobility         μ follows a line in mover status and in log career length. Movers have their own
                 var u, and stayers' differs by class of firm size.
uneven noise     σ² differs by class, mover status and length of job. Movers' match variance differs
                 by class, and for workers who move together.
serial noise     Noise is correlated within a match.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np
from pandas.util import hash_array
from scipy import sparse

from akmlib.arrays import Floats, Integers
from akmlib.estimators.correlated.basic import first_guesses
from akmlib.estimators.correlated.data import MatchData
from akmlib.estimators.correlated.design import LEAST_NOISE, Design, Within
from akmlib.estimators.correlated.layers import ENTRIES, Layers
from akmlib.estimators.correlated.markets import LEVELS, market_loadings
from akmlib.estimators.correlated.noise import POOLING, Noise
from akmlib.estimators.correlated.reach import movers_by_firm
from akmlib.estimators.correlated.terms import Term, Terms
from akmlib.network import Network

MOST_CLASSES = 3
# What a part needs, in each class that it has.
FEWEST_FIRMS = 50
FEWEST_MOVERS = 100
FEWEST_STAYERS = 30
FEWEST_REPEATS = 30
RESIDUALS_PER_FIRM = 0.1
# The priors of the coefficients, which only weak data feel. A worker's covariate may explain about
# this share of var y, and the trend in size this share of the variance between firms.
COVARIATE_SHARE = 0.05
TREND_SHARE = 0.15

NO_SERIAL_NOISE = (
    "serial noise (too few jobs are seen in three successive periods, so any lasting noise counts "
    "in the worker share with matches)"
)


@dataclass(frozen=True, eq=False)
class Enriched:
    """The design, with what it first took from the data."""

    design: Design
    size_class: Integers
    noise: Noise | None

    @classmethod
    def of(cls, data: MatchData) -> Self:
        network = data.network
        var_outcome = data.outcomes.variance
        size_class = size_classes(network)
        guesses = first_guesses(network, data.outcomes)

        noise = None
        known = np.zeros(network.matches)
        within = Within(0, 0)
        if network.observations - network.matches >= FEWEST_REPEATS:
            least = LEAST_NOISE * var_outcome
            noise = Noise.of(network, data.outcomes.within, data.serial, size_class, least)
            known = noise.of_mean * ~network.is_mover[network.worker]
            within = Within(POOLING * noise.variance, POOLING)
            guesses["noise"] = noise.variance

        pair = np.array([guesses[name] for name in ENTRIES])
        layers = _layers(network, by_size=bool(size_class.any()), trend=TREND_SHARE * pair)
        terms = Terms.of(network, _terms(network, size_class, noise), known)
        of_layers = [pair / 4 if name in LEVELS else pair for name in layers.names]

        careers = np.column_stack([network.is_mover, np.log(network.worker_rows)])
        careers = _whitened(careers, network.worker_degree)
        careers *= np.sqrt(COVARIATE_SHARE * var_outcome)
        design = Design(
            network=network,
            var_outcome=var_outcome,
            layers=layers,
            terms=terms,
            covariates=np.column_stack([careers, np.ones(network.workers)]),
            within=within,
            start=np.append(of_layers, [guesses[name] for name in terms.names]),
        )
        return cls(design, size_class, noise)

    @property
    def omitted(self) -> list[str]:
        """The parts that these data cannot support."""
        omitted = []
        if self.design.network.firms < FEWEST_FIRMS:
            omitted.append("firm size (too few firms)")
        elif not self.size_class.any():
            omitted.append("variances by firm size (too few firms or movers)")
        if LEVELS.keys().isdisjoint(self.design.layers.names):
            omitted.append("markets, which are groups of linked firms (too few groups or links)")
        if self.noise is None or self.noise.autocorrelation is None:
            omitted.append(NO_SERIAL_NOISE)
        return omitted


def _layers(network: Network, by_size: bool, trend: Floats) -> Layers:
    own = _own_blend(network, by_size)
    markets = market_loadings(network) if _has_residuals(network) else {}
    trends = np.empty((network.firms, 0))
    if network.firms >= FEWEST_FIRMS:
        trends = _whitened(np.log(network.firm_rows)[:, None], network.firm_degree)

    of_firms = np.column_stack(list(own.values()))
    of_markets = [np.ones((loadings.shape[1], 1)) for loadings in markets.values()]
    of_trends = np.empty((trends.shape[1], 0))
    blocks = [of_firms, *of_markets, of_trends]
    return Layers(
        names=[*own, *markets],
        sides=2,
        loadings=sparse.hstack([sparse.eye_array(network.firms), *markets.values(), trends], "csr"),
        blend=sparse.block_diag([sparse.coo_array(block) for block in blocks], "csr"),
        trends=trends.shape[1],
        trend_covariance=trend,
    )


def _has_residuals(network: Network) -> bool:
    """Whether OLS leaves enough degrees of freedom to measure the noise.

    On a tree with one row for each match it leaves none. Its branches would then pass for markets,
    and the noise along them for the markets' premiums.
    """
    freedom = network.observations - network.workers - network.firms + network.components
    return freedom >= RESIDUALS_PER_FIRM * network.firms


def _own_blend(network: Network, by_size: bool) -> dict[str, Floats]:
    """Each firm's share of each layer. They add up to one.

    A firm with k movers counts as unlinked by 1 / (1 + k). Of the rest, it counts as half small and
    half large at twice the median size.
    """
    blend = {"firms": np.ones(network.firms)}
    if by_size:
        middle = 2 * np.median(network.firm_rows)
        small = middle / (middle + network.firm_rows)
        blend = {"large": 1 - small, "small": small}
    movers = movers_by_firm(network)
    if np.count_nonzero(movers <= 1) >= FEWEST_FIRMS:
        unlinked = 1 / (1 + movers)
        blend = {name: (1 - unlinked) * share for name, share in blend.items()}
        blend["unlinked"] = unlinked
    return blend


def _terms(network: Network, size_class: Integers, noise: Noise | None) -> Iterator[Term]:
    is_moving = network.is_mover[network.worker]
    classes = [size_class[network.firm] == k for k in range(size_class.max() + 1)]
    stayers = [~network.is_mover & in_class[network.worker_start[:-1]] for in_class in classes]
    has_stayers = min(map(np.sum, stayers)) >= FEWEST_STAYERS

    if has_stayers:
        for workers in [network.is_mover, *stayers]:
            yield Term("worker", in_u=workers)
    else:
        yield Term("worker", in_u=1)

    if noise is None:
        for in_class in classes:
            yield Term("noise", in_e=in_class / network.match_weight)
        return

    alone = _alone(network)
    for workers, in_class in zip(stayers, classes, strict=True):
        # Stayers with a var u of their own already have their match effects in it.
        in_u = 0 if has_stayers else workers
        yield Term("match", in_u=in_u, in_e=in_class * is_moving * alone)
    yield Term("match", in_e=is_moving * (1 - alone))
    # A job of one row hides its noise, which in a part year may be far above other jobs'.
    is_single = is_moving & (network.count == 1)
    if min(is_single.sum(), (is_moving & ~is_single).sum()) >= FEWEST_MOVERS:
        yield Term("match", in_e=is_single)
    # Movers' noise keeps a free scale, since too high a value would leave no room for φ.
    yield Term("noise", in_e=is_moving * noise.of_mean / noise.variance)


def size_classes(network: Network) -> Integers:
    """Each firm's class by its number of rows, in as many classes as have enough data."""
    size = network.firm_rows
    for classes in range(MOST_CLASSES, 1, -1):
        # Equal numbers of firms would leave most rows in one class, and equal rows few firms.
        levels = np.arange(1, classes) / classes
        cuts = np.quantile(size, levels, weights=np.sqrt(size), method="inverted_cdf")
        size_class = np.searchsorted(cuts, size).astype(np.int32)
        firms = np.bincount(size_class, minlength=classes)
        movers = np.bincount(size_class, movers_by_firm(network), minlength=classes)
        if firms.min() >= FEWEST_FIRMS and movers.min() >= FEWEST_MOVERS:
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
    centred = columns - np.average(columns, axis=0, weights=weights)
    values, vectors = np.linalg.eigh((centred.T * weights) @ centred / weights.sum())
    varies = values > 1e-9
    return centred @ (vectors[:, varies] / np.sqrt(values[varies]))
