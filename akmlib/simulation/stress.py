"""Synthetic panels that each break one assumption of correlated ridge's basic model.

All have four years, Pareto firm sizes, and workers whose first job leans towards firms of their
own rank. Only the last has match effects, so KSS's own assumptions hold in all the others.
"""

import numpy as np
import pandas as pd
from scipy.special import ndtr

from akmlib.errors import InputError
from akmlib.network.block_model import Seed
from akmlib.simulation.sample import Sample

STRESSES = (
    "none",
    "heavy tails",
    "heteroscedastic",
    "effects tied to size",
    "movers unlike stayers",
    "sorting on the match",
)
YEARS, WORKERS_PER_FIRM, MOVING, SORTING = 4, 16, 0.05, 0.3
WORKER_SD, FIRM_SD, MATCH_SD, NOISE_SD = 0.35, 0.15, 0.12, 0.2


def stressed_sample(stress: str, firms: int, seed: Seed = 0) -> Sample:
    if stress not in STRESSES or firms < 10:
        raise InputError(f"Give 10 firms or more, and a stress from {STRESSES}.")
    rng, workers = np.random.default_rng(seed), WORKERS_PER_FIRM * firms
    size = 1 + rng.pareto(1.5, firms)
    premium, ability = (
        rng.standard_t(3, count) / np.sqrt(3) if stress == "heavy tails" else rng.normal(size=count)
        for count in (firms, workers)
    )
    if stress == "effects tied to size":
        premium = 1.5 * premium / np.sqrt(size) + 0.5 * np.log(size)
    size, premium = size[np.argsort(premium)], FIRM_SD * np.sort(premium)
    moves = rng.random((YEARS - 1, workers)) < MOVING
    lean = np.full(workers, SORTING)
    if stress == "movers unlike stayers":
        lean = np.where(moves.any(axis=0), 0, 2 * SORTING)

    def offers() -> np.ndarray:
        rank = ndtr(rng.normal(lean * ability, np.sqrt(1 - lean**2)))
        return np.searchsorted(np.cumsum(size)[:-1], rank * size.sum())

    match_sd = MATCH_SD if stress == "sorting on the match" else 0
    firm, match = [offers()], [rng.normal(0, match_sd, workers)]
    for moving in moves:
        offer, fit = offers(), rng.normal(0, match_sd, workers)
        if match_sd:
            moving = (rng.random(workers) < 2 * MOVING) & (offer != firm[-1])
            moving &= premium[offer] + fit > premium[firm[-1]] + match[-1]
        firm.append(np.where(moving, offer, firm[-1]))
        match.append(np.where(moving, fit, match[-1]))
    if stress == "movers unlike stayers":
        ability = np.where(moves.any(axis=0), 0.6 * ability - 0.5, ability)

    worker, employer = np.tile(np.arange(workers), YEARS), np.concatenate(firm)
    noise_sd = np.ones(len(worker))
    if stress == "heteroscedastic":
        noise_sd = size[employer] ** -0.3 * np.where(moves.any(axis=0), 2, 1)[worker]
    noise = NOISE_SD * rng.normal(0, noise_sd / np.sqrt(np.mean(noise_sd**2)))
    effects = {"worker_effect": WORKER_SD * ability[worker], "firm_effect": premium[employer]}
    effects["match_effect"] = np.concatenate(match)
    y = sum(effects.values()) + noise
    return Sample.from_frame(pd.DataFrame({"worker": worker, "firm": employer, "y": y, **effects}))
