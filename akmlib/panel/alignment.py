"""Matching the rows of a column or frame that a user passes to those of a panel's source.

Naming a column of the source needs none of this. Here the rows can be matched by position or by
pandas' labels, and either can be wrong: a merge renumbers the rows, and a concat repeats labels.
So any column that the source has too is called as a witness, and a doubtful match is refused.
"""

from collections.abc import Collection, Hashable
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from akmlib.arrays import Integers
from akmlib.errors import InputError
from akmlib.network import Network
from akmlib.notices import Notice
from akmlib.panel.cells.columns import plain, to_pandas
from akmlib.panel.source import Source

if TYPE_CHECKING:
    from akmlib.panel.panel import Panel

REMEDY = (
    "Put the column in the frame before you build the panel, and give its name, as in "
    "akm.project(panel, 'size'). If you are sure of the order, give it the frame's own index, or "
    "pass one column as an array."
)
UNPROVED = Notice(
    "order_unproved",
    "A column was passed beside the panel, and only its index says that its rows are in the "
    "source's order. A merge, a sort or a concat can break that unseen. To be sure, put it in the "
    "frame before you build the panel, and give its name.",
)


def in_panel_order(
    given: Any, panel: "Panel", subject: str
) -> tuple[pd.Series | pd.DataFrame, list[Notice]]:
    """`given` has a row for each of the source's. If only its index vouches for it, a notice."""
    values = to_pandas(given)
    index = panel.source.index
    is_pandas = isinstance(given, pd.Series | pd.DataFrame)
    has_other_index = is_pandas and not values.index.equals(index)
    routes: dict[str, Integers] = {}
    if len(values) == len(index):
        routes["position"] = np.arange(len(index))
    if has_other_index and values.index.is_unique and values.index.nlevels == index.nlevels:
        places = values.index.get_indexer(index)
        if (places >= 0).all():
            routes["label"] = places
    if not routes:
        raise InputError(
            f"There are {len(values):,} {subject} for {len(index):,} source rows, so they are "
            f"not a whole column. {REMEDY}"
        )

    def taken(route: str) -> pd.Series | pd.DataFrame:
        return values.iloc[routes[route][panel.position]].reset_index(drop=True)

    columns = dict(values.items()) if isinstance(values, pd.DataFrame) else {values.name: values}
    witnesses = _witnesses(panel.source, columns)
    agreeing = {}
    for route, rows in routes.items():
        found = {name: _compared(own, columns[name].iloc[rows]) for name, own in witnesses.items()}
        if "rearranged" not in found.values():
            agreeing[route] = {name for name in found if found[name] == "same"}

    # A column in which most values differ is as good a witness as an ID.
    keys = [*panel.roles.ids, *(name for name, own in witnesses.items() if _is_detailed(own))]
    for route, same in agreeing.items():
        is_only_one_left = len(agreeing) < len(routes)
        is_decisive = same == columns.keys() or not same.isdisjoint(keys) or is_only_one_left
        in_order = taken(route)
        if (same and is_decisive) or _follows_firms(in_order, panel.network):
            return in_order, []

    if not has_other_index and "position" in agreeing:
        return taken("position"), [UNPROVED] if is_pandas else []
    if "label" in agreeing and _labels_name_rows(values.index, index):
        return taken("label"), [UNPROVED]
    raise InputError(
        f"The {subject} may not be in the order of the panel's rows: their index is not its "
        f"frame's, or they differ in order from its own columns. {REMEDY}"
    )


def _follows_firms(values: pd.Series | pd.DataFrame, network: Network) -> bool:
    """Whether a column has one value for each firm, as it would not in another order."""
    if network.observations <= 2 * network.firms:
        return False
    for _, column in pd.DataFrame(values).items():
        with suppress(TypeError):  # cells that are lists
            codes = pd.factorize(column)[0]
            if codes.max() > 0 and network.is_same_within_firms(codes):
                return True
    return False


def _labels_name_rows(given: pd.Index, source: pd.Index) -> bool:
    if None not in given.names and given.names == source.names:
        return True  # such as a value for each worker
    is_renumbered = given.equals(pd.RangeIndex(len(source)))
    return source.is_unique and not is_renumbered


def _is_detailed(column: pd.Series) -> bool:
    return column.dtype != object and column.nunique() > len(column) / 2


def _witnesses(source: Source, columns: Collection[Hashable]) -> dict[Hashable, pd.Series]:
    if shared := [name for name in columns if name in source.names]:
        with suppress(InputError):  # a file may be gone by now
            return {
                name: pd.concat([part.values for part in parts], ignore_index=True)
                for name, parts in source.table(shared).columns.items()
            }
    return {}


def _compared(own: pd.Series, given: pd.Series) -> str:
    """ "same", "rearranged" for the same values in another order, or "other"."""
    given = plain(given)
    if own.dtype.kind in "biuf" and given.dtype.kind in "biuf":
        one, other = own.to_numpy(float, na_value=np.nan), given.to_numpy(float, na_value=np.nan)
        is_whole = "f" not in (own.dtype.kind, given.dtype.kind)

        def are_equal(one: np.ndarray, other: np.ndarray) -> bool:
            """Two readers of a text file may round differently."""
            return np.allclose(one, other, 0 if is_whole else 1e-14, 0, equal_nan=True)

        if are_equal(one, other):
            return "same"
        return "rearranged" if are_equal(np.sort(one), np.sort(other)) else "other"

    with suppress(TypeError):  # cells that are lists
        both = pd.factorize(pd.concat([own.astype(object), given.astype(object)]))[0] + 1
        one, other = np.split(both, 2)
        if np.array_equal(np.sort(one), np.sort(other)):
            return "same" if np.array_equal(one, other) else "rearranged"
        # One may hold codes, and the other their labels.
        if own.dtype.kind != given.dtype.kind and not _is_detailed(own):
            one, other = pd.factorize(one)[0], pd.factorize(other)[0]
            if np.array_equal(one, other):
                return "same"
            if np.array_equal(np.sort(np.bincount(one)), np.sort(np.bincount(other))):
                return "rearranged"
    return "other"
