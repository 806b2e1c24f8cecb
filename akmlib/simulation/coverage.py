"""Synthetic labour markets with fixed effects and redrawn noise, to see what intervals cover."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from akmlib.arrays import Floats
from akmlib.data import Panel
from akmlib.errors import InputError
from akmlib.estimators.decomposition import COMPONENTS, SHARES, Decomposition
from akmlib.estimators.leave_out.bottlenecks import NORMAL
from akmlib.estimators.leave_out.components import kss
from akmlib.estimators.leave_out.standard_errors import KSSDecomposition
from akmlib.runtime.parallel import run_all
from akmlib.simulation.sample import AS_DRAWN

NOISES = ("heavy tails", "shared shocks")
YEARS, MOVING = 5, 0.12
NOISE_SD, SHOCK_SD = 0.25, 0.15


def market_frame(
    workers: int = 2000, firms: int = 100, markets: int = 1, bridges: int = 12, seed: int = 0
) -> pd.DataFrame:
    """Five years of careers, with true effects. Large firms pay more, and hire better workers.

    Workers move within their market, except that `bridges` of them link each market to the next.
    """
    generator = np.random.default_rng(seed)
    size = generator.lognormal(0, 0.7, firms // markets)
    premium = 0.1 * np.log(size) + generator.normal(0, 0.12, len(size))
    within = generator.choice(len(size), (workers, YEARS), p=size / size.sum())
    for year in range(1, YEARS):
        stays = generator.random(workers) > MOVING
        within[stays, year] = within[stays, year - 1]
    market = np.repeat(np.arange(workers) % markets, YEARS).reshape(workers, YEARS)
    crossing = (np.arange(workers) < bridges * markets) & (market[:, 0] < markets - 1)
    market[crossing, YEARS // 2 :] += 1
    ability = generator.normal(0, 0.3, workers) + 0.6 * premium[within[:, 0]]
    return pd.DataFrame(
        {
            "worker": np.repeat(np.arange(workers), YEARS),
            "firm": (market * len(size) + within).ravel(),
            "year": np.tile(2001 + np.arange(YEARS), workers),
            "worker_effect": np.repeat(ability, YEARS),
            "firm_effect": premium[within].ravel(),
        }
    )


def with_careers(
    frame: pd.DataFrame, occupations: int = 300, switching: float = 0.14, seed: int = 0
) -> pd.DataFrame:
    """A `market_frame` with columns to use as controls. None of them changes pay.

    A share `switching` of workers change `occupation` once, and as many change `white_collar`.
    `job_title` has as many values as occupation, but goes with the match. Later cohorts, by year
    `born`, have higher worker effects.
    """
    generator = np.random.default_rng([seed, 1])
    worker = frame["worker"].to_numpy()
    workers = worker.max() + 1
    elapsed = (frame["year"] - frame["year"].min()).to_numpy()

    def has_switched() -> Floats:
        when = generator.integers(1, YEARS, workers)
        return ((generator.random(workers) < switching)[worker] & (elapsed >= when[worker])) * 1

    ability = frame.groupby("worker")["worker_effect"].transform("first").to_numpy()
    born = np.round(1963 + 8 * ability + generator.uniform(-17, 17, workers)[worker]).astype(int)
    match = frame.groupby(["worker", "firm"]).ngroup().to_numpy()
    return frame.assign(
        born=born,
        age=frame["year"] - born,
        white_collar=(generator.integers(2, size=workers)[worker] + has_switched()) % 2,
        occupation=generator.integers(occupations, size=(workers, 2))[worker, has_switched()],
        job_title=generator.integers(occupations, size=match.max() + 1)[match],
    )


@dataclass(frozen=True, eq=False)
class Population:
    """A leave-out set and its true effects, a value for each of the panel's rows."""

    panel: Panel
    worker: Floats
    firm: Floats

    @classmethod
    def of(cls, frame: pd.DataFrame, weighted: bool = False, controls: str | None = None) -> Self:
        """From a `market_frame`. Weights vary by worker and by row, and say nothing of noise.

        Any `controls` have true coefficients of zero. No estimate depends on their values.
        """
        frame = frame.assign(y=frame["worker_effect"] + frame["firm_effect"])
        whole = Panel.from_frame(frame, time="year", controls=controls, **AS_DRAWN)
        panel = whole.leave_out_set()
        if weighted:
            generator = np.random.default_rng(0)
            of_workers = np.repeat(
                generator.uniform(1, 4, panel.workers), panel.network.worker_rows
            )
            panel = panel.with_weights(of_workers * generator.uniform(1, 1.5, panel.observations))
        rows = frame.iloc[panel.position]
        return cls(panel, rows["worker_effect"].to_numpy(), rows["firm_effect"].to_numpy())

    def draw(self, noise: str, seed: int) -> Panel:
        """New outcomes. The noise is t₅ and falls with firm size; a match may share a shock too."""
        if noise not in NOISES:
            raise InputError(f"The noise {noise!r} is unknown. Choose from {', '.join(NOISES)}.")
        network, generator = self.panel.network, np.random.default_rng(seed)
        scale = np.repeat(network.firm_rows[network.firm] ** -0.35, network.count)
        scale *= NOISE_SD / np.sqrt(np.mean(scale**2))
        error = scale * generator.standard_t(5, len(scale)) * np.sqrt(3 / 5)
        if noise == "shared shocks":
            error += np.repeat(generator.normal(0, SHOCK_SD, network.matches), network.count)
        return self.panel.holding(outcome=3 + self.worker + self.firm + error)

    def truth(self, noise: str) -> pd.Series:
        """What KSS estimates. Stayers' shared shocks add their variance to that of the workers."""
        split = Decomposition.of(self.panel.raw_outcome, self.worker, self.firm, self.panel.weights)
        truth, network = split.to_series()[COMPONENTS], self.panel.network
        if noise == "shared shocks":
            stayers = network.worker_degree[~network.is_mover] / network.total
            truth["var_worker"] += SHOCK_SD**2 * stayers @ (1 - stayers)
        return truth

    def replicate(self, noise: str, leave_out: str, seeds: Iterable[int]) -> pd.DataFrame:
        """KSS's `intervals` on each draw, with the truth: a row for each draw and component."""
        tables = {}
        for seed in seeds:
            result = kss(self.draw(noise, seed), leave_out=leave_out, standard_errors=True)
            assert isinstance(result, KSSDecomposition)
            of_shares = result.intervals.loc[SHARES[:3], ["low", "high"]].to_numpy()
            tables[seed] = result.intervals[:3].assign(
                var_outcome=result.var_outcome,
                share_low=of_shares[:, 0],
                share_high=of_shares[:, 1],
            )
        runs = pd.concat(tables, names=["seed", "component"]).reset_index()
        return runs.assign(truth=runs["component"].map(self.truth(noise)))


def study(cases: Mapping[str, tuple[Population, str, str]], draws: int, seed: int) -> pd.DataFrame:
    """`replicate` for each named case: a population, a noise, and the unit to leave out."""
    if draws < 2:
        raise InputError(f"Coverage cannot be told from {draws} draws. Give 2 or more.")

    def run(numbered: tuple[int, tuple[Population, str, str]]) -> pd.DataFrame:
        number, (population, noise, leave_out) = numbered
        first = (seed * len(cases) + number) * draws
        return population.replicate(noise, leave_out, range(first, first + draws))

    runs = run_all(run, list(enumerate(cases.values())), "Coverage")
    return (
        pd.concat(runs, keys=list(cases), names=["case"]).reset_index("case").reset_index(drop=True)
    )


def coverage(runs: pd.DataFrame, by: list[str]) -> pd.DataFrame:
    """How often the interval given, and the normal one, hold the truth. An empty one is a miss.

    A share's true value divides by the mean var y of all draws.
    """
    error = runs["estimate"] - runs["truth"]
    part = runs["truth"] * np.where(runs["component"] == "cov", 2, 1)
    true_share = part / runs.groupby(by)["var_outcome"].transform("mean")
    groups = runs.assign(
        error=error,
        given=runs["truth"].between(runs["low"], runs["high"]),
        share=true_share.between(runs["share_low"], runs["share_high"]),
        normal=error.abs() <= NORMAL * runs["se"],
    ).groupby(by, sort=False)
    spread = groups["error"].std()
    return pd.DataFrame(
        {
            "interval": groups["kind"].first(),
            "coverage": groups["given"].mean(),
            "normal coverage": groups["normal"].mean(),
            "share's coverage": groups["share"].mean(),
            "bias / sd": groups["error"].mean() / spread,
            "se / sd": groups["se"].mean() / spread,
        }
    )
