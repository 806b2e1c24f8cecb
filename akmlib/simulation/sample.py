"""A synthetic panel with its true effects, and two ways to stress it: other noise, fewer movers."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from akmlib.data import Panel
from akmlib.errors import InputError
from akmlib.estimators.decomposition import SHARES, Decomposition
from akmlib.network.block_model import Seed

NOISE_KINDS = ("homoscedastic", "heteroscedastic", "correlated")

# Synthetic rows have no trend and no code for "none", and their truth is that of y as it stands.
AS_DRAWN: dict[str, Any] = {
    "worker": "worker",
    "firm": "firm",
    "outcome": "y",
    "period_effects": False,
    "missing": [],
    "second_jobs": "keep",
}


@dataclass(frozen=True, eq=False)
class Sample:
    """A panel and its source frame, which has each row's `worker_effect` and `firm_effect`."""

    panel: Panel
    source: pd.DataFrame

    @classmethod
    def from_frame(cls, frame: pd.DataFrame) -> Self:
        """From the columns worker, firm, y, the two effects and, if there is one, year."""
        time = "year" if "year" in frame else None
        return cls(Panel.from_frame(frame, time=time, **AS_DRAWN), frame)

    def on(self, panel: Panel) -> Self:
        """The same truth for a subset of the rows, such as `panel.leave_out_set()`."""
        return replace(self, panel=panel)

    def _part(self, side: str) -> np.ndarray:
        return self.source[f"{side}_effect"].to_numpy()[self.panel.position]

    @property
    def truth(self) -> Decomposition:
        return Decomposition.of(self.panel.outcome, self._part("worker"), self._part("firm"))

    @property
    def segregation(self) -> float:
        """The variance over rows of their firm's mean μ, as a share of the variance of y."""
        network = self.panel.network
        firm = np.repeat(network.firm, network.count)
        means = np.bincount(firm, self._part("worker")) / np.bincount(firm)
        return float(means[firm].var() / self.panel.outcome.var())

    @property
    def noise(self) -> np.ndarray:
        return self.panel.outcome - self._part("worker") - self._part("firm")

    def true_effects(self, side: str) -> pd.Series:
        """μ ("worker") or φ ("firm") of the nodes in the panel, by ID."""
        return self.source.iloc[self.panel.position].groupby(side)[f"{side}_effect"].first()

    def with_noise(
        self, kind: str, variance: float, seed: Seed = 0, autocorrelation: float = 0.7
    ) -> Self:
        """y = μ_i + φ_j + u, with fresh normal noise whose variance averages `variance` over rows.

        homoscedastic    independent, of one variance
        heteroscedastic  independent, of variance ∝ 1/d_ij: short matches have the most leverage
        correlated       of one variance, and AR(1) over each match's successive rows
        """
        if kind not in NOISE_KINDS:
            raise InputError(f"The noise {kind!r} is unknown. Choose from {NOISE_KINDS}.")
        if not (variance >= 0 and -1 <= autocorrelation <= 1):
            raise InputError(
                "Give a noise variance of 0 or more and an autocorrelation in [-1, 1]."
            )
        count = self.panel.network.count
        noise = np.random.default_rng(seed).normal(0, np.sqrt(variance), self.panel.observations)
        if kind == "heteroscedastic":
            noise *= np.repeat(np.sqrt(count.mean() / count), count)
        if kind == "correlated":
            for lag in range(1, count.max()):
                rows = (np.cumsum(count) - count)[count > lag] + lag
                noise[rows] *= np.sqrt(1 - autocorrelation**2)
                noise[rows] += autocorrelation * noise[rows - 1]
        return self.on(self.panel.with_outcome(self._part("worker") + self._part("firm") + noise))


def without_movers(panel: Panel, share: float, seed: Seed = 0) -> Panel:
    """The panel less every row of a random `share` of its movers. Under one seed, they nest."""
    if not 0 <= share < 1:
        raise InputError(f"The share of movers to remove is {share}. Give one from 0 to below 1.")
    network = panel.network
    movers = np.random.default_rng(seed).permutation(np.flatnonzero(network.is_mover))
    removed = np.isin(network.worker, movers[: round(share * movers.size)])
    return panel.select(np.repeat(~removed, network.count), "mover removed")


def true_shares(sample: Sample) -> pd.Series:
    """The four shares, and the worker's with stayers' match effects in it."""
    panel, rows = sample.panel, sample.source.iloc[sample.panel.position]
    stays = np.repeat(~panel.network.is_mover, panel.network.worker_rows)
    with_matches = np.var(rows["worker_effect"] + stays * rows.get("match_effect", 0))
    shares = sample.truth.to_series()[SHARES]
    shares["share_worker_with_matches"] = with_matches / sample.truth.var_outcome
    return shares
