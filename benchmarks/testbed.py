"""Correlated ridge against the truth, in every synthetic world."""

from itertools import product

import numpy as np
import pandas as pd

from akmlib.estimators.correlated.fit import CorrelatedFit, correlated_ridge
from akmlib.estimators.correlated.intervals import WITH_MATCHES
from akmlib.estimators.decomposition import SHARES
from akmlib.paper.experiment import Experiment
from akmlib.simulation import true_shares
from akmlib.simulation.linkage import DIFFERENCES, poorly_linked_world
from akmlib.simulation.sample import Sample
from akmlib.simulation.stress import STRESSES, stressed_sample
from akmlib.simulation.worlds import DEPARTURES, NETWORKS, world

# (network, departure). The paper's own designs keep its effects and noise.
WORLDS = [
    *product(NETWORKS, DEPARTURES),
    *product(["four years"], STRESSES),
    *product(["paper's design"], ["c = 1", "c = 2"]),
]
# (network, how poorly linked firms differ, firms). All have markets.
LINKAGE_WORLDS = list(product(["six years", "two years"], DIFFERENCES, [4000, 40_000]))
SCORED = [*SHARES[:3], WITH_MATCHES]


def draw(network: str, departure: str, seed: int) -> Sample:
    if network == "four years":
        return stressed_sample(departure, 1000, seed)
    if network == "paper's design":
        return Experiment.draw(*((1, 30_000) if departure == "c = 1" else (2, 4500)), seed).sample
    return world(network, departure, 3000, seed)


def scored(fit: CorrelatedFit, sample: Sample) -> pd.DataFrame:
    """A row per share: its error, its interval's half-width, and whether that holds the truth."""
    ends, truth = fit.intervals.loc[SCORED], true_shares(sample)[SCORED]
    error = ends.estimate - truth
    table = {
        "error": error,
        "half_width": (ends.high - ends.low) / 2,
        "covered": truth.between(ends.low, ends.high),
        "covered_by_sd": error.abs() <= 1.96 * ends.sd,
    }
    return pd.DataFrame(table).rename_axis("share").reset_index()


def trial(network: str, departure: str, seed: int, basic: bool = True) -> pd.DataFrame:
    """The enriched model and, if `basic`, the basic one, on one draw of a world."""
    sample = draw(network, departure, seed)
    fits = {"enriched": correlated_ridge(sample.panel)}
    if basic:
        fits["basic"] = correlated_ridge(sample.panel, enriched=False, draws=16)
    tables = [scored(fit, sample).assign(model=name) for name, fit in fits.items()]
    return pd.concat(tables).assign(network=network, departure=departure)


def linkage_trial(network: str, difference: str, firms: int, seed: int) -> pd.DataFrame:
    sample = poorly_linked_world(network, difference, firms, seed)
    table = scored(correlated_ridge(sample.panel), sample)
    return table.assign(network=network, difference=difference, firms=firms)


def summary(runs: pd.DataFrame, by: list[str]) -> pd.DataFrame:
    return runs.groupby([*by, "share"], sort=False).agg(
        bias=("error", "mean"),
        rmse=("error", lambda error: np.sqrt(np.mean(error**2))),
        coverage=("covered", "mean"),
        by_sd=("covered_by_sd", "mean"),
        half_width=("half_width", "mean"),
    )
