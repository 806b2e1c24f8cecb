"""The two models on offer, and the choice of the richest that the data support.

The *basic* one has one Σ for all firms, and one variance each for u, match effects and noise. The
*enriched* one adds each of these parts for which there are enough data:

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
from functools import cached_property
from typing import Self

import numpy as np
from pandas.util import hash_array
from scipy import sparse

from akmlib.arrays import Floats, Integers, Mask
from akmlib.data import Panel
from akmlib.errors import ConvergenceError
from akmlib.estimators.correlated.data import POOLING, MatchData, Noise, movers_by_firm
from akmlib.estimators.correlated.design import (
    ENTRIES,
    LEAST_NOISE,
    Design,
    Layers,
    Term,
    Terms,
    Within,
)
from akmlib.estimators.correlated.markets import LEVELS, market_loadings
from akmlib.estimators.correlated.posterior import Stayers
from akmlib.estimators.correlated.reml import Reml, restricted_maximum_likelihood
from akmlib.linalg import Accuracy
from akmlib.network import MatchOutcomes, Network
from akmlib.notices import Notice

# With over twice this many matches, the variances are first fitted to this many.
PILOT_MATCHES = 120_000

LEFT_OUT = "Correlated ridge left out terms of its model that these data cannot support: {terms}."
ALL_FURTHER = "all those beyond the basic model ({why})"
SERIAL = Notice(
    "serial_noise",
    "Noise lasts from one period to the next. Correlated ridge counts it as residual, while the "
    "other methods count some as the worker's, so even its share with matches may be below theirs.",
)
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
class Selected:
    """A fitted model. The enriched one also has classes of size, and may have a measured noise."""

    data: MatchData
    reml: Reml
    size_class: Integers
    noise: Noise | None = None
    notices: tuple[Notice, ...] = ()
    is_basic: bool = False

    @property
    def design(self) -> Design:
        return self.reml.model.design

    @cached_property
    def stayers(self) -> Stayers:
        return Stayers(self.reml.model, self.size_class, self.noise)

    def variances(self) -> dict[str, float]:
        """Each variance, averaged over rows. Those of φ and a include markets, but not trends."""
        model = self.reml.model
        design = self.design
        network = design.network
        if self.is_basic:
            return dict(zip(design.names, model.variances.tolist(), strict=True))

        covariances = design.layers.covariances(model.variances)
        fitted = dict(zip(ENTRIES, design.layer_weights @ covariances, strict=True))
        is_market = np.isin(design.layers.names, list(LEVELS))
        if is_market.any():
            for name, value in zip(ENTRIES, covariances[is_market].sum(axis=0), strict=True):
                fitted[f"market_{name}"] = value

        own = model.var_u - self.stayers.match_variance
        fitted["worker"] = np.average(own, weights=network.worker_degree)
        if network.observations > network.matches:
            rows = np.bincount(self.size_class, network.firm_degree)
            fitted["match"] = np.average(self.stayers.movers_match_variance, weights=rows)
        if self.noise is None:
            fitted["noise"] = np.mean(network.match_weight * self.stayers.noise_of_mean)
        else:
            fitted["noise"] = self.noise.variance
            if self.noise.autocorrelation is not None:
                fitted["autocorrelation"] = self.noise.autocorrelation
        return {name: float(value) for name, value in fitted.items()}


def select(
    panel: Panel,
    accuracy: Accuracy,
    sorting: bool = True,
    match_effects: bool = True,
    enriched: bool = True,
) -> Selected:
    data = MatchData.of(panel)
    means = data.outcomes.mean

    def basic(*notices: Notice) -> Selected:
        design = basic_design(data.network, data.outcomes, sorting, match_effects)
        reml = restricted_maximum_likelihood(design, means, accuracy)
        return Selected(data, reml, np.zeros(panel.firms, np.int32), notices=notices, is_basic=True)

    if not (enriched and sorting and match_effects):
        return basic()
    if data.network.movers.workers < FEWEST_MOVERS:
        return basic(_left_out(ALL_FURTHER.format(why=f"under {FEWEST_MOVERS} movers")))
    model = Enriched.of(data)
    try:
        reml = restricted_maximum_likelihood(model.design, means, accuracy, _pilot(model.design))
    except (ConvergenceError, np.linalg.LinAlgError):
        return basic(_left_out(ALL_FURTHER.format(why="their fit did not converge")))
    notices = []
    if model.omitted:
        notices.append(_left_out(*model.omitted))
    if model.noise and model.noise.autocorrelation:
        notices.append(SERIAL)
    return Selected(data, reml, model.size_class, model.noise, tuple(notices))


def _left_out(*terms: str) -> Notice:
    return Notice("terms_omitted", LEFT_OUT, terms="; ".join(terms))


def _pilot(design: Design) -> Mask | None:
    """The workers of some whole markets, since a random sample would have few links."""
    network = design.network
    if network.matches <= 2 * PILOT_MATCHES:
        return None
    layers = design.layers
    # The last layer is that of the widest markets or, if there are none, of the firms themselves.
    widest = np.flatnonzero(layers.blend[:, [-1]].toarray())
    loadings = layers.loadings[:, widest]
    market = loadings.indices[loadings.indptr[:-1]]  # one of each firm's

    generator = np.random.default_rng(0)
    first_firm = network.firm[network.worker_start[:-1]]
    turn = generator.permutation(len(widest))[market[first_firm]] + generator.random(
        network.workers
    )
    return turn <= np.quantile(turn, PILOT_MATCHES / network.matches)


def basic_design(
    network: Network, outcomes: MatchOutcomes, sorting: bool, match_effects: bool
) -> Design:
    repeats = network.observations - network.matches
    terms = [Term("worker", in_u=1)]
    # Where no match repeats, match effects and noise are one and the same.
    if match_effects and repeats:
        terms.append(Term("match", in_u=~network.is_mover, in_e=network.is_mover[network.worker]))
    terms.append(Term("noise", in_e=1 / network.match_weight))

    layers = Layers.one_for_all(network.firms, sides=2 if sorting else 1)
    guesses = first_guesses(network, outcomes)
    names = [*ENTRIES[: layers.entries], *(term.name for term in terms)]
    return Design(
        network=network,
        var_outcome=outcomes.variance,
        layers=layers,
        terms=Terms.of(network, terms, known=np.zeros(network.matches)),
        covariates=np.ones((network.workers, 1)),
        within=Within(float(outcomes.within.sum()), repeats),
        start=np.array([guesses[name] for name in names]),
    )


def first_guesses(network: Network, outcomes: MatchOutcomes) -> dict[str, float]:
    """Rough variances, from how outcomes vary within matches, within firms and between them."""
    least = outcomes.variance / 20

    firm_mean = network.sum_by_firm(outcomes.mean) / np.bincount(network.firm)
    deviation = outcomes.mean - firm_mean[network.firm]
    within_firms = float(deviation @ deviation) / max(network.matches - network.firms, 1)
    between_firms = max(float(outcomes.mean.var()) - within_firms, least)

    repeats = network.observations - network.matches
    noise = outcomes.within.sum() / repeats if repeats else within_firms / 3
    worker = max(within_firms - noise * np.mean(1 / network.match_weight), least)
    return {
        "firm": between_firms / 3,
        "sorting": between_firms / 6,
        "workforce": between_firms / 3,
        "worker": 0.9 * worker,
        "match": worker / 20,
        "noise": max(noise, LEAST_NOISE * outcomes.variance),
    }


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
