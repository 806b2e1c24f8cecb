"""The experiment of the paper's §6.1: estimate on one draw of the network, and test on another."""

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd

from akmlib.errors import InputError
from akmlib.estimators.corrections import ols_debiased
from akmlib.estimators.least_squares import ols, ridge
from akmlib.estimators.results import SHARES, Fit
from akmlib.estimators.tuning import Validation
from akmlib.panel import Panel
from akmlib.penalties import Penalties
from akmlib.simulation.block_model import Seed, paper_design, simulate
from akmlib.simulation.sample import Sample

MOST_REFUSALS = 5


@dataclass(frozen=True, eq=False)
class Experiment:
    """`sample` is the largest of `components`; `test` has new links and noise on its nodes.

    Now and then a Pareto firm is so large that a link probability exceeds one. Such a design is
    drawn again, and counted in `refused`.
    """

    sample: Sample
    test: Panel
    components: int
    refused: int

    @classmethod
    def draw(
        cls,
        c: float,
        firms: int,
        seed: Seed = 0,
        noise_variance: float = 3.0,
        test_links: str = "all",
    ) -> Self:
        """`test_links="largest"` is the paper's literal rule: the test's largest component only."""
        if test_links not in ("all", "largest"):
            raise InputError(f"test_links is {test_links!r}. Choose 'all' or 'largest'.")
        rng = np.random.default_rng(seed)
        for refused in range(MOST_REFUSALS + 1):
            try:
                model, effects = paper_design(c, firms, rng, noise_variance)
                break
            except InputError:
                if refused == MOST_REFUSALS:
                    raise
        whole = Sample.from_frame(simulate(model, effects, rng))
        sample = whole.on(whole.panel.largest_component())
        redrawn = model.draw(rng)
        links = pd.DataFrame({"worker": redrawn.worker, "firm": redrawn.firm})
        # The sum is missing, so the link is dropped, unless both of its ends are in the sample.
        signal = sum(links[side].map(sample.true_effects(side)) for side in ("worker", "firm"))
        links["y"] = rng.normal(signal, np.sqrt(noise_variance))
        test = Panel.from_frame(links, worker="worker", firm="firm", outcome="y")
        test = test.largest_component() if test_links == "largest" else test
        return cls(sample, test, whole.panel.network.components, refused)

    @cached_property
    def validation(self) -> Validation:
        return Validation.between(self.sample.panel, self.test)

    @cached_property
    def penalties(self) -> Penalties:
        return self.validation.best()

    @cached_property
    def fits(self) -> dict[str, Fit]:
        return {"ols": ols(self.sample.panel), "ridge": ridge(self.sample.panel, self.penalties)}

    def root_mse(self, fit: Fit) -> float:
        rows = self.test.to_frame()
        return float(np.sqrt(np.mean((rows["outcome"] - fit.predict(rows)) ** 2)))

    def tuning(self) -> dict[str, float]:
        """The size of the test sample, the penalties that it chose, and ridge's error on it."""
        error = np.sqrt(self.validation.error(self.penalties))
        penalties = per_degree(self.sample.panel, self.penalties)
        return {"test_links": self.test.observations, "root_mse": error} | penalties

    def table(self) -> pd.DataFrame:
        """A row per method with the cells of Table 2, the true shares and the cells of Table 1."""
        panel = self.sample.panel
        rows = {"truth": self.sample.truth.to_series().to_dict(), "ols": {}, "ols_debiased": {}}
        with suppress(InputError):  # a tree leaves no degrees of freedom, so the row stays missing
            rows["ols_debiased"] = ols_debiased(panel).to_series().to_dict()
        for name, fit in self.fits.items():
            rows[name] = fit.decomposition.to_series().to_dict() | {"root_mse": self.root_mse(fit)}
        rows["ridge"].update(self.tuning().items())
        network = network_statistics(panel) | {"components": self.components}
        truth = {f"true_{name}": rows["truth"][name] for name in SHARES}
        table = pd.DataFrame(rows).T.assign(**truth, **network, refused=self.refused)
        return table.rename_axis("method").reset_index()


def network_statistics(panel: Panel) -> dict[str, float]:
    """What §6 reports of a network. `sparsity` is the percentage of all pairs that are linked."""
    network = panel.network
    sizes = ("firms", "workers", "observations", "matches")
    return {name: getattr(network, name) for name in sizes} | {
        "sparsity": 100 * network.matches / (panel.workers * panel.firms),
        "worker_degree": panel.observations / panel.workers,
        "firm_degree": panel.observations / panel.firms,
        "match_length": panel.observations / network.matches,
        "freedom": panel.observations - panel.workers - panel.firms + network.components,
        "var_outcome": float(panel.outcome.var()),
    }


def per_degree(panel: Panel, penalties: Penalties) -> dict[str, float]:
    """λ_w / (N/n) and λ_f / (N/p), the scale on which the paper reports penalties."""
    return {
        "worker_penalty": penalties.worker * panel.workers / panel.observations,
        "firm_penalty": penalties.firm * panel.firms / panel.observations,
    }
