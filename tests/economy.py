"""A synthetic panel with further columns of every kind, and dense least squares on it."""

import numpy as np
import pandas as pd

ROLES = {"worker": "worker", "firm": "firm", "outcome": "y"}


def register(seed=0, workers=150, firms=10, years=5):
    """Balanced, and so well linked that every row is in the leave-out set."""
    rng = np.random.default_rng(seed)
    rows = workers * years
    worker = np.repeat(np.arange(workers), years)
    year = 2011 + np.arange(rows) % years
    spell = np.cumsum((rng.random(rows) < 0.35) | (year == 2011))
    firm = rng.integers(firms, size=spell.max() + 1)[spell]
    size = np.geomspace(5, 500, firms).round()[firm]
    ability = rng.normal(0, 0.3, workers)[worker]
    start = pd.to_datetime(year.astype(str)) + pd.to_timedelta(rng.integers(360, size=rows), "D")
    return pd.DataFrame(
        {
            "worker": worker + 1,
            "firm": firm + 1,
            "year": year,
            "age": year - rng.integers(1950, 1990, workers)[worker],
            "size": size,
            "sex": np.where(ability > 0, "m", "f"),
            "job": rng.choice(["a", "b", "c"], rows),
            "part": rng.integers(2, size=rows),
            "temp": rng.integers(2, size=rows),
            "hours": rng.integers(5, 45, rows),
            "x": rng.normal(size=rows),
            "start": start,
            "stop": start + pd.to_timedelta(rng.integers(1, 700, rows), "D"),
            "y": 3 + ability + 0.1 * np.log(size) + rng.normal(0, 0.1, rows),
        }
    )


def least_squares(frame, *controls):
    """The controls' coefficients, and each row's firm effect."""
    X = np.column_stack([np.empty((len(frame), 0)), *controls]).astype(float)
    W, F = (pd.get_dummies(frame[side]).to_numpy(float) for side in ("worker", "firm"))
    solution = np.linalg.lstsq(np.hstack([X, W, F]), frame["y"].to_numpy(), rcond=None)[0]
    return solution[: X.shape[1]], F @ solution[-F.shape[1] :]


def size_slope(frame):
    return np.polyfit(np.log(frame["size"]), least_squares(frame)[1], 1)[0]


def codes(notices):
    return {notice.code for notice in notices}
