"""Wages on one draw of the block model, as a frame."""

import numpy as np
import pandas as pd

from akmlib.network.block_model import BlockModel, EffectModel, Seed, paper_design

__all__ = ["BlockModel", "EffectModel", "paper_design", "simulate"]


def simulate(model: BlockModel, effects: EffectModel, seed: Seed = 0) -> pd.DataFrame:
    """y = μ_i + φ_j + u on one draw of the network: a row per link, with node numbers as IDs."""
    rng = np.random.default_rng(seed)
    network = model.draw(rng)
    worker_effects, firm_effects = effects.draw(model, rng)
    worker_part = worker_effects[network.worker]
    firm_part = firm_effects[network.firm]
    return pd.DataFrame(
        {
            "worker": network.worker,
            "firm": network.firm,
            "y": rng.normal(worker_part + firm_part, np.sqrt(effects.noise_variance)),
            "worker_effect": worker_part,
            "firm_effect": firm_part,
        }
    )
