"""A synthetic payroll whose true effects are columns, so that any result can be checked by hand."""

import numpy as np
import pandas as pd


def payroll(seed=0, workers=600, firms=30, years=6, moving=0.2, noise=0.15):
    """Balanced, with firms of uneven size. Pay `y` is `ability` plus `premium` plus noise."""
    rng = np.random.default_rng(seed)
    worker = np.repeat(np.arange(workers), years)
    year = 2011 + np.tile(np.arange(years), workers)
    spell = np.cumsum((rng.random(len(year)) < moving) | (year == 2011))
    size = rng.lognormal(0, 0.6, firms)
    firm = rng.choice(firms, spell.max() + 1, p=size / size.sum())[spell]
    ability, premium = rng.normal(0, 0.35, workers)[worker], rng.normal(0, 0.15, firms)[firm]
    return pd.DataFrame(
        {
            "worker": worker + 1,
            "firm": firm + 1,
            "year": year,
            "age": year - rng.integers(1955, 1992, workers)[worker],
            "tenure": pd.Series(spell).groupby(spell).cumcount(),
            "sex": np.where(worker % 2, "f", "m"),
            "school": worker % 3,
            "sector": firm % 3,
            "hours": rng.integers(10, 45, len(year)),
            "x": rng.normal(size=len(year)),
            "ability": ability,
            "premium": premium,
            "y": 4 + ability + premium + rng.normal(0, noise, len(year)),
        }
    )
