"""Matching the rows of a column or frame that a user passes to those of a panel's source.

Naming a column of the source needs none of this. Here the rows can be matched by position or by
pandas' labels, and either can be wrong: a merge renumbers the rows, and a concat repeats labels.
So any column that the source has too is called as a witness, and a doubtful match is refused.
"""

from collections.abc import Collection, Hashable
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from akmlib.arrays import Integers
from akmlib.errors import InputError
from akmlib.panel.cells.columns import plain, to_pandas
from akmlib.panel.source import Source

REMEDY = (
    "Put the column in the frame before you build the panel, and give its name, as in "
    "akm.project(panel, 'size'). If you are sure of the order, give it the frame's own index, or "
    "pass one column as an array."
)


def in_source_order(
    given: Any, source: Source, keys: Collection[Hashable], subject: str
) -> pd.Series | pd.DataFrame:
    """`given`, with a row for each of the source's. The columns `keys` tell its rows apart."""
    values = to_pandas(given)
    index = source.index
    routes: dict[str, Integers | slice] = {}
    if len(values) == len(index):
        routes["position"] = slice(None)
    is_labelled = isinstance(given, pd.Series | pd.DataFrame) and not values.index.equals(index)
    if is_labelled and values.index.is_unique and values.index.nlevels == index.nlevels:
        places = values.index.get_indexer(index)
        if (places >= 0).all():
            routes["label"] = places
    if not routes:
        raise InputError(
            f"There are {len(values):,} {subject} for {len(index):,} source rows, so they are "
            f"not a whole column. {REMEDY}"
        )

    columns = dict(values.items()) if isinstance(values, pd.DataFrame) else {values.name: values}
    witnesses = _witnesses(source, columns)
    # A column in which most values differ is as good a witness as an ID.
    keys = [*keys, *(name for name, own in witnesses.items() if _is_detailed(own))]
    possible = {}
    agreeing = {}
    for route, rows in routes.items():
        found = {name: _compared(own, columns[name].iloc[rows]) for name, own in witnesses.items()}
        if "rearranged" not in found.values():
            possible[route] = rows
            agreeing[route] = {name for name in found if found[name] == "same"}
    for route, same in agreeing.items():
        is_only_one_left = len(possible) < len(routes)
        if same and (same == columns.keys() or not same.isdisjoint(keys) or is_only_one_left):
            return values.iloc[possible[route]]

    if not is_labelled and "position" in possible:
        return values
    if "label" in possible and _labels_name_rows(values.index, index):
        return values.iloc[possible["label"]]
    raise InputError(
        f"The {subject} may not be in the order of the panel's rows: their index is not its "
        f"frame's, or they differ in order from its own columns. {REMEDY}"
    )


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
