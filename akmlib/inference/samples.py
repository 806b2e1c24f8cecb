"""The sample that an analysis needs, and what its result says about that sample."""

from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from akmlib.arrays import Integers, Mask
from akmlib.data import Panel
from akmlib.data.panel import OUTSIDE_LARGEST, OUTSIDE_LEAVE_OUT
from akmlib.disclosure import Behind
from akmlib.estimators.leave_out.regression import Regression
from akmlib.estimators.requirements import require_movers
from akmlib.estimators.workspace import Workspace
from akmlib.exhibits.layout import show_in_jupyter
from akmlib.linalg import Accuracy, Solver
from akmlib.notices import Notice

Result = TypeVar("Result", pd.DataFrame, pd.Series)

SAMPLES: dict[str, Callable[[Panel], Panel]] = {
    "all": lambda panel: panel,
    "largest": Panel.largest_component,
    "leave-out": Panel.leave_out_set,
}


def on_leave_out_set(panel: Panel, accuracy: Accuracy) -> Workspace:
    require_movers(panel)
    sample = panel.leave_out_set()
    return Workspace(sample, Solver(sample.network, accuracy))


def ols_effects(workspace: Workspace, var_firm: float | None = None) -> Behind:
    """Those behind every corrected number."""
    effects = workspace.once(Regression).fitted.effects
    worker, firm = np.split(effects, [workspace.network.workers])
    return Behind(worker, firm, var_firm)


def as_result(
    frame: Result, kind: str, notices: Iterable[str] = (), remarks: Iterable[str] = (), **words: Any
) -> Result:
    """A plain frame still. Its `attrs` hold the words for its table, and none of its numbers."""
    frame.attrs = {"result": kind, "remarks": list(remarks), "notices": list(notices)}
    frame.attrs.update(words.items())
    show_in_jupyter()
    return frame


def storable(name: Any) -> Any:
    """A group's name for `attrs`, which Parquet keeps as JSON."""
    return name if isinstance(name, int | float) else str(name)


def remarks_on(panel: Panel) -> list[str]:
    """What the reader of any table must be told of its outcome."""
    remarks: list[str] = []
    if panel.net_of:
        remarks.append(f"The effects and variances are net of {panel.net_of}.")
    if panel.roles.top_coded == "keep":
        remarks.append("Any top-coded pay is left at its cap.")
    remarks += panel.on_imputing
    if panel.has_weights:
        remarks.append("The rows are weighted.")
    return remarks


def which_sample(sample: Panel, name: str = "leave-out set") -> Notice:
    template = f"The sample is the {name}, which holds {{rows}} of the {{all_rows}} rows."
    rows = sample.observations
    return Notice("sample_used", template, rows=rows, all_rows=rows + _unlinked(sample))


def already_narrowed(panel: Panel) -> list[Notice]:
    """A notice if the panel is a connected sample, where the whole data were wanted."""
    template = (
        "This panel has already lost {rows} rows to its largest component or leave-out set. They "
        "are in no count or share here: give the whole panel to have them."
    )
    lost = _unlinked(panel)
    return [Notice("already_narrowed", template, rows=lost)] if lost else []


def sizes_of(panel: Panel, rows: Integers | Mask | slice = slice(None)) -> dict[str, float]:
    """How many of these rows there are, and of their workers and firms.

    They are floats, since pandas would refuse to rescale a row that holds an integer.
    """
    network = panel.network
    is_chosen = np.zeros(panel.observations, bool)
    is_chosen[rows] = True
    matches = network.sum_by_match(is_chosen) > 0
    return {
        "observations": float(is_chosen.sum()),
        "workers": float(np.count_nonzero(np.bincount(network.worker[matches]))),
        "firms": float(np.count_nonzero(np.bincount(network.firm[matches]))),
    }


def _unlinked(panel: Panel) -> int:
    return panel.dropped.get(OUTSIDE_LARGEST, 0) + panel.dropped.get(OUTSIDE_LEAVE_OUT, 0)
