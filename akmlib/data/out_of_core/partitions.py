"""Chunks in the source's order become blocks of whole workers, and a network of their matches.

Workers are dealt out by ranges of their codes. The blocks' matches, end to end, are then in the
order that a panel in memory has, however many chunks or Dask workers there were.
"""

from collections import Counter
from dataclasses import replace
from functools import partial
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from akmlib.arrays import Integers
from akmlib.data.admission import (
    Cells,
    ids_in,
    in_order_of_faults,
    require_some,
    time_in,
    weights_in,
)
from akmlib.data.coding import sort
from akmlib.data.numbers import numbers
from akmlib.data.out_of_core.chunks import Spread
from akmlib.data.out_of_core.formulas import OF_CONDITION
from akmlib.data.out_of_core.recoding import Recoding
from akmlib.data.out_of_core.store import OnCluster
from akmlib.data.roles import Roles, listed
from akmlib.data.rows import Rows
from akmlib.data.source import Table
from akmlib.data.stored import Selection, Stored
from akmlib.data.variables import Variables
from akmlib.network import Network
from akmlib.notices import Notice
from akmlib.runtime.memory import release_unused
from akmlib.runtime.progress import progress
from akmlib.runtime.spilling import RowCluster

ROWS_IN_A_PARTITION = 500_000


class Outline(NamedTuple):
    """What the panel needs to know of a block. Nodes and `periods` have all the data's codes."""

    network: Network
    dropped: dict[str, int]
    periods: Integers
    total: float


def admit(
    cluster: RowCluster, spread: Spread, roles: Roles, where: str | None
) -> tuple[Rows, Variables]:
    """As `Rows.admit`. The blocks also hold the variables of the controls and of the condition.

    Their types and labels come back too, with no rows.
    """
    notices = list(getattr(spread.source, "notices", []))
    futures, labels, variables = _shuffled(cluster, spread, roles, where, notices)
    blocks, outlines = (
        [cluster.submit(itemgetter(k), f, turn=-1) for f in futures] for k in (0, 1)
    )
    del futures
    parts: list[Outline] = list(progress(cluster.results(outlines), "Partitioning", len(blocks)))

    release_unused()

    dropped = in_order_of_faults(sum((Counter(part.dropped) for part in parts), Counter()))
    starts = np.cumsum([0, *(part.network.observations for part in parts)])
    require_some(starts[-1], dropped)
    store = OnCluster(cluster, blocks, starts, sum(part.total for part in parts) / starts[-1])
    periods = np.unique(np.concatenate([part.periods for part in parts]))
    if len(periods) < len(labels["period"]):
        store = store.changed((k, partial(_renumbered, periods)) for k in range(len(blocks)))

    network, workers, firms = Network(
        np.concatenate([part.network.worker for part in parts]),
        np.concatenate([part.network.firm for part in parts]),
        np.concatenate([part.network.count for part in parts]),
        len(labels["worker"]),
        len(labels["firm"]),
    ).compact()
    rows = Rows(
        network,
        labels["worker"][workers],
        labels["firm"][firms],
        None if roles.time is None else labels["period"][periods],
        Selection(store),
        dropped,
        spread.source,
        roles,
    )
    return rows if roles.weights is None else rows.weighted(), variables


def _shuffled(
    cluster: RowCluster, spread: Spread, roles: Roles, where: str | None, notices: list[Notice]
) -> tuple[list[Any], dict[str, pd.Index], Variables]:
    """The future of each block with its `Outline`, what the codes stand for, and the variables."""
    import dask

    asked = roles.asking(roles.uses(where), roles.columns)
    chunks = spread.chunks(cluster, asked)
    roles.check(spread.source.names)
    require_some(len(chunks), {})
    recoding = Recoding(cluster, chunks, notices)
    labels, cuts = _add_roles(recoding, roles)

    wanted = {name: (name, use) for name, use in roles.uses().items()}
    if where is not None:
        of_condition = replace(roles, controls=None, control_fit="joint").uses(where)
        wanted |= {OF_CONDITION + name: (name, use) for name, use in of_condition.items()}
    values: dict[str, pd.Series] = {}
    value_labels: dict[str, Any] = {}
    for k, (key, (name, use)) in enumerate(wanted.items()):
        found = recoding.add_variable(f"variable {k}", name, use, name in asked.quantities)
        values[key] = found.frame[name]
        value_labels |= found.labels

    parts = list(range(len(cuts) + 2))
    frame = recoding.frame(cuts).set_index("part", divisions=parts, shuffle_method="p2p")
    admitted = dask.delayed(partial(_admitted, roles.log, values))
    with cluster.submitting():
        futures = cluster.client.compute([admitted(each) for each in frame.to_delayed()])
    empty = pd.DataFrame({key: each.iloc[:0] for key, each in values.items()})
    return futures, labels, Variables(empty, value_labels, notices)


def _add_roles(recoding: Recoding, roles: Roles) -> tuple[dict[str, pd.Index], Integers]:
    """The labels of the workers, firms and periods, and the workers that start each partition."""
    outline = Table(recoding.chunks[0].outline.columns)
    labels = {"period": pd.Index([0])}
    for side, names in {"firm": roles.firm, "worker": roles.worker}.items():
        columns = [column.name for column in outline.of_id(listed(names))]
        coded = recoding.add_codes(side, columns, partial(ids_in, names=names))
        labels[side] = coded.labels
    counts = recoding.distinct(columns)[columns[0]].counts
    rows = np.cumsum(np.bincount(coded.codes + 1, counts)[1:])
    cuts = np.flatnonzero(np.diff(rows // ROWS_IN_A_PARTITION)) + 1

    if roles.time is not None:
        time = partial(time_in, roles=roles, rows=0)
        labels["period"] = recoding.add_codes("period", [outline[roles.time].name], time).labels
    recoding.add_numbers(
        "outcome", outline[roles.outcome].name, lambda table: numbers(table[roles.outcome])
    )
    if roles.weights is not None:
        recoding.add_numbers(
            "weights", outline[roles.weights].name, partial(weights_in, roles=roles)
        )
    return labels, cuts


def _admitted(
    log: bool, values: dict[str, pd.Series], frame: pd.DataFrame
) -> tuple[Stored, Outline]:
    """A variable's `values` are what its codes stand for, unless it came as numbers."""
    in_source = sort(frame["position"].to_numpy())[0]
    column = {name: frame[name].to_numpy()[in_source] for name in frame}
    period = column.get("period", np.zeros(len(frame), np.int32))
    cells = Cells(
        column["worker"], column["firm"], period, column["outcome"], column.get("weights")
    )
    position, dropped = cells.usable(log)
    network, stored = cells.at(position).in_order(position, log)

    variables = {}
    for k, (key, known) in enumerate(values.items()):
        own = column[f"variable {k}"][stored.position]
        series = known.take(own).reset_index(drop=True) if len(known) else pd.Series(own)
        is_whole = isinstance(series.dtype, np.dtype) and series.dtype.kind == "i"
        variables[key] = pd.to_numeric(series, downcast="integer") if is_whole else series
    position = np.arange(len(position), dtype=np.int32)
    stored = replace(stored, position=position, variables=pd.DataFrame(variables, copy=False))
    periods = np.flatnonzero(np.bincount(stored.period))
    return stored, Outline(network, dropped, periods, stored.outcome.sum())


def _renumbered(periods: Integers, rows: Stored) -> Stored:
    """Among the periods that are left."""
    return replace(rows, period=np.searchsorted(periods, rows.period).astype(rows.period.dtype))
