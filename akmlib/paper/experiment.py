"""The experiment of the paper's §6.1: estimate on one draw of the network, and test on another."""

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from akmlib.arrays import Floats
from akmlib.data import Panel
from akmlib.errors import InputError
from akmlib.estimators.decomposition import SHARES
from akmlib.estimators.least_squares import ols, ridge
from akmlib.estimators.leave_out.components import ols_debiased
from akmlib.estimators.results import Fit
from akmlib.estimators.tuning import Validation
from akmlib.network.block_model import BlockModel, Seed
from akmlib.penalties import Penalties
from akmlib.simulation.block_model import paper_design, simulate
from akmlib.simulation.sample import AS_DRAWN, Sample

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
    model: BlockModel
    noise_variance: float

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
        test = _paid(sample, redrawn.worker, redrawn.firm, noise_variance, rng)
        test = test.largest_component() if test_links == "largest" else test
        return cls(sample, test, whole.panel.network.components, refused, model, noise_variance)

    def new_links(self, count: int, seed: Seed = 0) -> Panel:
        """`count` more links on the sample's nodes, each pair in proportion to its probability.

        One redraw of a very sparse network has too few such links to tune on, or to score a fit.
        """
        if count < 2:
            raise InputError(f"The number of new links is {count}. Give 2 or more.")
        rng = np.random.default_rng(seed)
        model = self.model
        panel = self.sample.panel
        workers, firms = panel.worker_ids.to_numpy(), panel.firm_ids.to_numpy()
        types = model.worker_types[workers]
        sizes = np.bincount(types, minlength=len(model.affinity))
        rates = sizes[:, None] * model.link_rates[:, model.firm_types[firms]] * model.theta[firms]
        kind, firm = np.divmod(
            rng.choice(rates.size, count, p=rates.ravel() / rates.sum()), firms.size
        )
        place = (np.cumsum(sizes) - sizes)[kind] + rng.integers(sizes[kind])
        worker = workers[np.argsort(types, kind="stable")][place]
        return _paid(self.sample, worker, firms[firm], self.noise_variance, rng)

    @cached_property
    def validation(self) -> Validation:
        return Validation.between(self.sample.panel, self.test)

    @cached_property
    def penalties(self) -> Penalties:
        return self.validation.best()

    @cached_property
    def fits(self) -> dict[str, Fit]:
        return {"ols": ols(self.sample.panel), "ridge": ridge(self.sample.panel, self.penalties)}

    @cached_property
    def notices(self) -> tuple[str, ...]:
        """Why the test sample did not settle the penalties, if it did not."""
        return self.validation.notices

    def root_mse(self, fit: Fit, test: Panel | None = None) -> float:
        """On `test`, or else on the test sample that tuned ridge."""
        rows = (test or self.test).to_frame()
        return float(np.sqrt(np.mean((rows["outcome"] - _predicted(fit, rows)) ** 2)))

    def error_readings(self, fit: Fit, seed: Seed = 0) -> dict[str, float]:
        """Three things that Table 2's "MSE" could be: ours, and two conjectures."""
        rows = self.test.to_frame()
        signal = _signal(self.sample, rows["worker"], rows["firm"])
        repaid = self.sample.with_noise("homoscedastic", self.noise_variance, seed).panel
        return {
            "root_mse": self.root_mse(fit),
            "root_mse_old_links": self.root_mse(fit, repaid),
            "mse_without_noise": float(np.mean((signal - _predicted(fit, rows)) ** 2)),
        }

    def tuning(self) -> dict[str, float]:
        """The size of the test sample, the penalties that it chose, and ridge's error on it."""
        return {
            "test_links": self.test.observations,
            "root_mse": np.sqrt(self.validation.error(self.penalties)),
            "unsettled": float(bool(self.notices)),
        } | per_degree(self.sample.panel, self.penalties)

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


def _predicted(fit: Fit, rows: pd.DataFrame) -> pd.Series:
    """`fit.predict` without its checks of the IDs, which would take a sixth of a Monte Carlo."""
    worker, firm = rows["worker"].map(fit.worker_effects), rows["firm"].map(fit.firm_effects)
    return fit.intercept + worker.fillna(0) + firm.fillna(0)


def _signal(sample: Sample, worker: ArrayLike, firm: ArrayLike) -> Floats:
    """μ_i + φ_j of each link, which is missing unless both of its ends are in the sample."""
    mu, phi = sample.true_effects("worker"), sample.true_effects("firm")
    return mu.reindex(np.asarray(worker)).to_numpy() + phi.reindex(np.asarray(firm)).to_numpy()


def _paid(
    sample: Sample, worker: ArrayLike, firm: ArrayLike, variance: float, rng: np.random.Generator
) -> Panel:
    """Those of these links that join the sample's nodes, with wages that have new noise."""
    y = rng.normal(_signal(sample, worker, firm), np.sqrt(variance))
    links = pd.DataFrame({"worker": worker, "firm": firm, "y": y})
    return Panel.from_frame(links, **AS_DRAWN)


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
