"""The sparse limit against drawn networks, and the theory's speed. All data are synthetic.

Run `python benchmarks/sparse_limit.py`. Times are seconds of CPU.
"""

from collections.abc import Callable
from dataclasses import replace
from time import process_time
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import minimize

from akmlib import BlockModel, EffectModel, Penalties, theory
from akmlib.simulation import paper_design
from akmlib.theory.experiments import Trial

REPLICATIONS = 8


def lopsided(workers: int, firms: int, tail: float) -> tuple[BlockModel, EffectModel]:
    """Three worker types of unequal size and degree, two firm types, and means far from zero."""
    rng = np.random.default_rng(0)
    worker_types = rng.choice(3, workers, p=[0.7, 0.25, 0.05])
    firm_types, size = rng.choice(2, firms, p=[0.8, 0.2]), 1 + rng.pareto(tail, firms)
    rates = np.array([[0.9, 0.1], [0.5, 2.5], [0.2, 8.0]])
    theta = size / np.bincount(firm_types, size)[firm_types]
    model = BlockModel(worker_types, firm_types, theta, rates * np.bincount(worker_types)[:, None])
    return model, EffectModel(np.array([8.0, 10, 13]), np.array([-1.0, 2]), 1.0, 0.5, 2.0)


def timed(function: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    start = process_time()
    return function(*arguments), process_time() - start


def accuracy(model: BlockModel, effects: EffectModel, penalties: Penalties) -> dict[str, float]:
    """The largest percentage gap from the limit, among three errors and among three shares."""
    limit, seconds = timed(theory.sparse_limit, model, effects, penalties)
    draws = [Trial(model, effects, seed).measure(penalties) for seed in range(REPLICATIONS)]
    gap = 100 * (pd.DataFrame(draws) / limit.to_series() - 1)
    row = {"seconds": seconds}
    for name, columns in ("errors", "mse|error"), ("shares", "share_(?:worker|firm|2cov)"):
        part = gap.filter(regex=columns)
        row[f"{name}: mean of draws"] = part.mean().abs().max()
        row[f"{name}: sd of a draw"] = part.std().max()
    return row


def regret(model: BlockModel, effects: EffectModel) -> dict[str, float]:
    """How much worse the optimal penalties predict than those searched for on the test links."""
    optimal, seconds = timed(theory.optimal_penalties, model, effects)
    trial = Trial(model, effects, seed=0)

    def error(point: np.ndarray) -> float:
        return trial.measure(Penalties(*np.exp(point)))["prediction_error"]

    options = {"initial_simplex": [[-1, -1], [1, -1], [-1, 1]], "xatol": 0.05, "fatol": 1e-4}
    best = minimize(error, [-1, -1], method="Nelder-Mead", bounds=[(-9, 9)] * 2, options=options)
    loss = 100 * (trial.measure(optimal)["prediction_error"] / best.fun - 1)
    return {"seconds": seconds, "worker": optimal.worker, "firm": optimal.firm, "loss, %": loss}


def main() -> None:
    designs = {f"paper, c = {c}": paper_design(c, 75_000) for c in (1, 2, 5)}
    model, effects = designs["paper, c = 2"]
    designs["centred, c = 2"] = (
        model,
        replace(
            effects, worker_means=effects.worker_means - 2, firm_means=effects.firm_means - 0.8
        ),
    )
    designs["lopsided"] = lopsided(200_000, 100_000, tail=3)
    designs["few large firms"] = lopsided(290_000, 10_000, tail=1.5)
    penalties = [Penalties(*pair) for pair in [(1e-3, 1e-3), (0.8, 2), (0.01, 30), (45, 45)]]
    gaps = {
        (name, f"{pair.worker:g}, {pair.firm:g}"): accuracy(*design, pair)
        for name, design in designs.items()
        for pair in penalties
    }
    print(f"Gap from the limit in %, 300,000 nodes, {REPLICATIONS} draws")
    print(pd.DataFrame(gaps).T.round(2).to_string(), "\n\nOptimal penalties")
    print(pd.DataFrame({name: regret(*design) for name, design in designs.items()}).T.round(4))

    model, effects = paper_design(2, 250_000)
    pair = Penalties(0.8, 2)
    tasks = {
        "draw": model.draw,
        "bounds": lambda: theory.bounds(model, effects, pair),
        "Expected.errors": lambda: theory.Expected(model, pair).errors(effects),
        "sparse_limit with its sample": lambda: theory.sparse_limit(model, effects, pair).sample,
    }
    print("\nSeconds at a million nodes")
    print(pd.Series({name: timed(task)[1] for name, task in tasks.items()}).round(2).to_string())


if __name__ == "__main__":
    main()
