"""Synthetic panels for the benchmarks: five years, 9% moving a year, Pareto(1.3) firm sizes.

Firms lie in markets of 300 on a ring. In a local panel 5% of moves go to one of the four nearest
markets; in a mixed one 20% go anywhere. Each year a tenth of workers draw a new occupation.
`job` is a category of 2,000 levels that has no effect on pay.
"""

from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa
from pyarrow import csv, parquet

YEARS, MOVING, MARKET, OCCUPATIONS = 5, 0.09, 300, 40
CONTROLS = "C(year)+I((age-40)**2)+I((age-40)**3)+C(occupation)"  # 45 columns


def make_panel(rows, firms, kind, seed=0):
    rng = np.random.default_rng(seed)
    workers, markets = rows // YEARS, max(firms // MARKET, 1)
    cumulative = np.append(0, np.cumsum(1 + rng.pareto(1.3, firms)))
    first = np.append(np.arange(markets) * MARKET, firms)

    def draw(low, high):
        return np.searchsorted(cumulative, rng.uniform(cumulative[low], cumulative[high])) - 1

    employer = np.empty((workers, YEARS), np.int32)
    employer[:, 0] = draw(np.zeros(workers, int), firms)
    for year in range(1, YEARS):
        employer[:, year] = employer[:, year - 1]
        moving = np.flatnonzero(rng.random(workers) < MOVING)
        market = np.minimum(employer[moving, year] // MARKET, markets - 1)
        far = rng.random(len(moving)) < (0.05 if kind == "local" else 0.2)
        if kind == "local":
            market = (market + far * rng.choice([-2, -1, 1, 2], len(moving))) % markets
        anywhere = far & (kind == "mixed")
        employer[moving, year] = draw(
            np.where(anywhere, 0, first[market]), np.where(anywhere, firms, first[market + 1])
        )

    premium = rng.normal(0, 0.15, firms)
    ability = rng.normal(0, 0.35, workers) + 0.5 * premium[employer[:, 0]]
    noise = rng.normal(0, 0.15, employer.shape) * rng.uniform(0.5, 1.5, firms)[employer]
    pay = 4.6 + ability[:, None] + premium[employer] + noise
    # Real IDs say nothing of markets, so no program gets the order for free.
    worker_ids, firm_ids = rng.permutation(workers), rng.permutation(firms)

    age = rng.integers(20, 60, (workers, 1)) + np.arange(YEARS)
    occupation = rng.integers(OCCUPATIONS, size=employer.shape)
    for year in range(1, YEARS):
        same = rng.random(workers) > 0.1
        occupation[same, year] = occupation[same, year - 1]
    pay += 0.02 * np.arange(YEARS) - 3e-4 * (age - 40) ** 2
    pay += rng.normal(0, 0.05, OCCUPATIONS)[occupation]
    return pa.table(
        {
            "worker": np.repeat(worker_ids, YEARS),
            "firm": firm_ids[employer].ravel(),
            "year": np.tile(np.arange(2001, 2001 + YEARS), workers),
            "y": np.round(pay, 6).ravel(),
            "age": age.ravel(),
            "occupation": occupation.ravel(),
            "job": ((occupation * 50 + worker_ids[:, None] + employer) % 2000).ravel(),
        }
    )


def panel_file(folder, rows, firms, kind, suffix="parquet", times=1):
    """With `times` over 1, each of the `rows` is seen so many times in its year."""
    size = rows if times == 1 else f"{times}x{rows}"
    path = Path(folder, f"synthetic-{kind}-{size}-{firms}.{suffix}")
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        write = _write_panel if times == 1 else partial(_write_repeated, times)
        # Apart, since a measured program's peak memory starts from that of the one that runs it.
        with ProcessPoolExecutor(1) as pool:
            pool.submit(write, path, rows, firms, kind).result()
    return path


def _write_repeated(times, path, rows, firms, kind):
    """One panel below another with further noise, so that a worker's rows lie far apart."""
    table, rng = make_panel(rows, firms, kind).drop_columns("job"), np.random.default_rng(1)
    with parquet.ParquetWriter(path, table.schema) as file:
        for _ in range(times):
            pay = np.round(table["y"].to_numpy() + rng.normal(0, 0.1, rows), 6)
            file.write_table(table.set_column(table.column_names.index("y"), "y", [pay]))


def _write_panel(path, rows, firms, kind):
    write = {
        ".parquet": parquet.write_table,
        ".csv": csv.write_csv,
        ".dta": lambda table, path: table.to_pandas().to_stata(path, write_index=False),
    }[path.suffix]
    write(make_panel(rows, firms, kind), path)
