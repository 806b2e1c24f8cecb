"""Simulations to hold the theory against."""

from functools import partial

import numpy as np
import pandas as pd

from akmlib.arrays import Floats
from akmlib.estimators.decomposition import Decomposition
from akmlib.linalg import FirmSystem
from akmlib.network import Network
from akmlib.network.block_model import BlockModel, EffectModel, Seed
from akmlib.penalties import Penalties
from akmlib.runtime.parallel import run_all
from akmlib.theory.concentration import bounds, gaps, smallest_penalties


class Trial:
    """One draw of the network, the effects and y, and a second draw of links and y to predict."""

    def __init__(self, model: BlockModel, effects: EffectModel, seed: Seed = 0) -> None:
        rng = np.random.default_rng(seed)
        self.network = model.draw(rng)
        self.test = model.draw(rng)
        worker, firm = effects.draw(model, rng)
        self.truth = worker, firm

        def outcomes_on(links: Network) -> Floats:
            expected = worker[links.worker] + firm[links.firm]
            return rng.normal(expected, np.sqrt(effects.noise_variance))

        self.outcome = outcomes_on(self.network)
        self.test_outcome = outcomes_on(self.test)

    def estimate(self, penalties: Penalties) -> tuple[Floats, Floats]:
        """The paper's ridge formula, on y as it is and with every node."""
        totals = self.network.sum_by_worker(self.outcome), self.network.sum_by_firm(self.outcome)
        return FirmSystem(self.network, penalties).effects(*totals)

    def measure(self, penalties: Penalties) -> pd.Series:
        """What `SparseLimit.to_series` predicts."""
        worker, firm = self.estimate(penalties)
        miss = self.test_outcome - worker[self.test.worker] - firm[self.test.firm]
        errors = {
            "worker_mse": np.mean((worker - self.truth[0]) ** 2),
            "firm_mse": np.mean((firm - self.truth[1]) ** 2),
            "prediction_error": np.mean(miss**2),
        }
        shares = Decomposition.of(
            self.outcome, worker[self.network.worker], firm[self.network.firm]
        )
        return pd.concat([pd.Series(errors), shares.to_series()])


def gaps_as_the_network_grows(
    designs: list[tuple[BlockModel, EffectModel]],
    tuned: Penalties,
    quantities: tuple[str, ...],
    epsilon: float,
    replications: int,
    seed: int,
) -> pd.DataFrame:
    """`bounds` beside the gaps on many networks, and the `norm` of the equivalent itself.

    The penalties are `tuned`, the smallest that the theorems allow, and Remark 1's with ν′ = 1.
    `scale` is √n or √p for a bias, which it turns into a root mean square over nodes, and else 1.
    """
    tables = {}
    seeds = np.random.SeedSequence(seed).spawn(replications)
    for model, effects in designs:
        nodes = model.workers + model.firms
        scales = {"bias_worker": model.workers**0.5, "bias_firm": model.firms**0.5}
        rules = {
            "tuned": tuned,
            "smallest": smallest_penalties(model, epsilon),
            "log squared": Penalties(np.log(nodes) ** 2, np.log(nodes) ** 2),
        }
        for rule, penalties in rules.items():
            task = partial(_gaps_on_a_draw, model, effects, penalties, quantities)
            drawn = pd.DataFrame(run_all(task, seeds, f"{nodes:,} nodes"))
            table = bounds(model, effects, penalties, epsilon).loc[list(quantities)]
            tables[rule, nodes] = table.assign(
                norm=gaps(model, effects, penalties, None, quantities),
                smallest_gap=drawn.min(),
                mean_gap=drawn.mean(),
                largest_gap=drawn.max(),
                violations=(drawn > table.bound).sum(),
                scale=[scales.get(name, 1.0) for name in quantities],
            )
    return pd.concat(tables, names=["penalties", "nodes"])


def _gaps_on_a_draw(
    model: BlockModel,
    effects: EffectModel,
    penalties: Penalties,
    quantities: tuple[str, ...],
    seed: Seed,
) -> pd.Series:
    return gaps(model, effects, penalties, model.draw(seed), quantities)
