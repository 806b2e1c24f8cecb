"""The sample that notebook 04 saves for notebook 05, which may replace only an earlier one."""

from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from akmlib.batch.staging import Destination

COLUMNS = ["worker", "firm", "year", "y"]


def save_spells(spells: pd.DataFrame, path: str | Path) -> None:
    """Write the sample as Parquet, unless another file is in the way."""
    path = Path(path)
    sample = spells[COLUMNS].reset_index(drop=True)
    with Destination(path.parent, [path.name], partial(_holds, sample)).staged() as stage:
        sample.to_parquet(stage / path.name, index=False)


def _holds(sample: pd.DataFrame, path: Path) -> bool:
    """Earlier releases kept no checksum. A user's file may have the same columns, so ask more."""
    saved = pd.read_parquet(path)
    if list(saved) != COLUMNS or len(saved) != len(sample):
        return False
    same_rows = all(np.array_equal(saved[name], sample[name]) for name in COLUMNS[:3])
    return same_rows and np.allclose(saved["y"], sample["y"], rtol=0, atol=1e-9)
