"""Choosing the richest model that the data support, and fitting its variances."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from akmlib.arrays import Integers, Mask
from akmlib.data import Panel
from akmlib.errors import ConvergenceError
from akmlib.estimators.correlated.basic import basic_design
from akmlib.estimators.correlated.data import MatchData
from akmlib.estimators.correlated.design import Design
from akmlib.estimators.correlated.enriched import FEWEST_MOVERS, Enriched
from akmlib.estimators.correlated.layers import ENTRIES
from akmlib.estimators.correlated.markets import LEVELS
from akmlib.estimators.correlated.noise import Noise
from akmlib.estimators.correlated.reml import Reml, restricted_maximum_likelihood
from akmlib.estimators.correlated.stayers import Stayers
from akmlib.linalg import Accuracy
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
