"""Choosing the richest model that the data support, and fitting its variances."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from akmlib.arrays import Floats, Integers
from akmlib.errors import ConvergenceError
from akmlib.estimators.correlated.design import Design, basic_design, dummies
from akmlib.estimators.correlated.enriched import FEWEST_MOVERS, Enriched
from akmlib.estimators.correlated.noise import Noise
from akmlib.estimators.correlated.reml import Reml, restricted_maximum_likelihood
from akmlib.linalg import Accuracy
from akmlib.notices import Notice
from akmlib.panel import Panel

# With over twice this many matches, the variances are first fitted to this many.
PILOT_MATCHES = 120_000

FEW_MOVERS = Notice(
    "few_movers",
    f"With under {FEWEST_MOVERS} movers, correlated ridge used its basic model, which has no terms "
    "for size and mobility, uneven or serial noise, or markets.",
)
UNCONVERGED = Notice(
    "enriched_unconverged",
    "Correlated ridge's enriched model did not converge, so it used its basic one.",
)
LEFT_OUT = "Correlated ridge left out terms of its model that these data cannot support: {terms}."
SERIAL = Notice(
    "serial_noise",
    "Noise lasts from one period to the next. Correlated ridge counts it as residual, while the "
    "other methods count some as the worker's, so even its share with matches may be below theirs.",
)


@dataclass(frozen=True, eq=False)
class Selected:
    """A fitted model. Without a measured `noise`, the model's own stands for it."""

    reml: Reml
    size_class: Integers
    noise: Noise | None = None
    notices: tuple[Notice, ...] = ()

    @property
    def design(self) -> Design:
        return self.reml.model.design

    @cached_property
    def noise_of_mean(self) -> Floats:
        if self.noise:
            return self.noise.of_mean
        design = self.design
        return design.match_terms @ (design.divides * self.reml.model.variances)[design.firm_side :]

    @cached_property
    def match_variance(self) -> Floats:
        """By class: what movers' errors vary beyond their noise."""
        beyond = 1 / self.reml.model.weight - self.noise_of_mean
        return np.maximum(self.over_movers @ beyond, 0)

    @cached_property
    def over_movers(self) -> sparse.csc_array:
        """Classes by matches: averages over movers, with the weights that REML gives them."""
        network, of_match = self.design.network, self.size_class[self.design.network.firm]
        weight = self.reml.model.weight**2 * network.is_mover[network.worker]
        totals = np.bincount(of_match, weight)
        return dummies(of_match, len(totals), weight / totals[of_match]).T

    def for_stayers(self, by_class: Floats) -> Floats:
        """Each stayer's value, as far as their var u can hold it. Movers get zero."""
        network = self.design.network
        values = by_class[self.size_class[network.firm[network.worker_start[:-1]]]]
        return np.minimum(values, self.reml.model.worker_variance) * ~network.is_mover

    @cached_property
    def hidden(self) -> Floats:
        """The part of var u that is taken to be a match effect: stayers' vary as movers' do."""
        return self.for_stayers(self.match_variance)

    def variances(self) -> dict[str, float]:
        """Each variance, averaged over rows. Those of φ and a include markets, but not trends."""
        model, design, network = self.reml.model, self.design, self.design.network
        if design.covariates.shape[1] == 1 and design.layers == 1 and not self.noise:
            return dict(zip(design.names, model.variances.tolist(), strict=True))
        shares = np.bincount(self.size_class, network.firm_degree) / network.total
        own, markets = np.split(model.variances[: design.firm_side].reshape(-1, 3), [len(shares)])
        fitted = dict(zip(design.names, shares @ own + markets.sum(axis=0), strict=False))
        for name, value in zip(design.names, markets.ravel(), strict=False):
            fitted[f"market_{name}"] = value
        without = model.worker_variance - self.hidden
        fitted["worker"] = np.average(without, weights=network.worker_degree)
        if network.observations > network.matches:
            fitted["match"] = shares @ self.match_variance
        noise = self.noise
        fitted["noise"] = (
            noise.variance if noise else np.mean(network.match_weight * self.noise_of_mean)
        )
        if noise and noise.autocorrelation is not None:
            fitted["autocorrelation"] = noise.autocorrelation
        return {name: float(value) for name, value in fitted.items()}


def select(
    panel: Panel,
    accuracy: Accuracy,
    sorting: bool = True,
    match_effects: bool = True,
    enriched: bool = True,
) -> Selected:
    means, one_class = panel.by_match.mean, np.zeros(panel.firms, np.int32)

    def basic(*notices: Notice) -> Selected:
        design = basic_design(panel, sorting, match_effects)
        reml = restricted_maximum_likelihood(design, means, accuracy)
        return Selected(reml, one_class, notices=notices)

    if not (enriched and sorting and match_effects):
        return basic()
    if panel.network.movers.workers < FEWEST_MOVERS:
        return basic(FEW_MOVERS)
    terms = Enriched.of(panel)
    try:
        reml = _fit_enriched(panel, terms, accuracy)
    except (ConvergenceError, np.linalg.LinAlgError):
        return basic(UNCONVERGED)
    notices = []
    if terms.omitted:
        notices.append(Notice("terms_omitted", LEFT_OUT, terms="; ".join(terms.omitted)))
    if terms.noise and terms.noise.autocorrelation:
        notices.append(SERIAL)
    return Selected(reml, terms.size_class, terms.noise, tuple(notices))


def _fit_enriched(panel: Panel, terms: Enriched, accuracy: Accuracy) -> Reml:
    design, means, network = terms.design, panel.by_match.mean, panel.network
    if accuracy.exact or network.matches <= 2 * PILOT_MATCHES:
        return restricted_maximum_likelihood(design, means, accuracy)
    # The pilot takes the workers of whole markets, since a random sample would have few links.
    generator = np.random.default_rng(0)
    market = terms.market[network.firm[network.worker_start[:-1]]]
    rank = generator.permutation(network.firms)[market] + generator.random(network.workers)
    kept = rank <= np.quantile(rank, PILOT_MATCHES / network.matches)
    return restricted_maximum_likelihood(design, means, accuracy, kept)
