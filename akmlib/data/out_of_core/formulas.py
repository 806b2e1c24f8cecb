"""Conditions and controls, worked out on each block with one `memory` of what all the rows show.

That memory holds each category's levels, and any statistic such as a mean or a spline's knots. It
is the one by which a fit predicts new rows.
"""

from collections.abc import Iterable
from copy import deepcopy
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from akmlib.arrays import Integers, Mask
from akmlib.data.blocks import Block, Blocks
from akmlib.data.design import ControlMatrix, cells_of, design_at, grouped_terms, truth_of
from akmlib.data.evaluation import Expression
from akmlib.data.expressions import Factor, parse_expression
from akmlib.data.formula import Term, parse
from akmlib.data.functions import Basis, Categories
from akmlib.data.operations import is_category, number
from akmlib.data.out_of_core.store import OnCluster
from akmlib.data.roles import Roles
from akmlib.data.stored import Selection, Stored
from akmlib.data.variables import Variables
from akmlib.runtime.memory import require_memory

OF_CONDITION = "where\0"  # before the name of a variable as the condition reads it
# A block shows all of a group's cells up to this many, and else about as many.
MOST_CELLS = 2000
CELLS_OF_A_KIND = 16
BYTES_PER_GATHERED_CELL = 48


def meeting(condition: str, blocks: Blocks, outline: Variables, roles: Roles) -> tuple[Mask, Mask]:
    """The rows for which a condition is known, and those for which it is true."""
    factor = parse_expression(condition)
    read = partial(_variables, factor.columns, OF_CONDITION, outline)
    memory = _statistics([factor], blocks, outline, OF_CONDITION)

    def of_block(block: Block) -> tuple[Mask, Mask]:
        variables = read(block)
        variables.require_settled(roles.codes, slice(None))
        return truth_of(factor, variables, deepcopy(memory))

    return blocks.collect(of_block)


def checked(blocks: Blocks, outline: Variables, roles: Roles) -> Variables | None:
    """The `outline` of the controls' own variables, once their values have passed the checks."""
    if not (uses := roles.uses()):
        return None
    outline = replace(outline, frame=outline.frame[list(uses)])

    def check(block: Block) -> int:
        variables = _variables(uses, "", outline, block)
        variables.require_settled(roles.codes, slice(None))
        variables.require_true_years(uses, roles.codes)
        return 0

    blocks.add_up(check)
    return outline


def with_design(
    formula: str, blocks: Blocks, outline: Variables
) -> tuple[Selection, ControlMatrix]:
    """The rows with their design in place of their variables, and that of a few which show all."""
    memory = _statistics(parse(formula).factors, blocks, outline)
    groups = grouped_terms(formula, outline)
    examples = blocks.collect(partial(_examples, groups, memory, outline)).drop_duplicates()
    design = ControlMatrix.of(formula, replace(outline, frame=examples).at(slice(None)), memory)

    selection, store = blocks.selection, blocks.selection.store
    assert isinstance(store, OnCluster)
    task = partial(_designed, formula, outline, design.memory)
    held = np.flatnonzero(np.diff(selection.starts)).tolist()
    store = store.changed((k, partial(task, selection.kept_in(k))) for k in held)
    return replace(selection, store=store), design


def _variables(names: Iterable[Any], prefix: str, outline: Variables, block: Block) -> Variables:
    frame = block.variables()
    frame = pd.DataFrame({name: frame[prefix + name] for name in names}, copy=False)
    return replace(outline, frame=frame).at(slice(None))


def _statistics(
    factors: Iterable[Factor], blocks: Blocks, outline: Variables, prefix: str = ""
) -> dict[str, Any]:
    """A factor that depends on other rows is worked out once, with its own columns in memory."""
    memory: dict[str, Any] = {}
    for factor in (each for each in factors if each.needs_all_rows):
        needed = BYTES_PER_GATHERED_CELL * len(factor.columns) * blocks.network.observations
        work = f"{factor.label} depends on all the rows at once, and so"
        require_memory(
            needed, work, "Write any mean, edge or power as a number, or make the column first."
        )
        read = partial(_variables, factor.columns, prefix, outline)
        frame = blocks.collect(lambda block, read=read: read(block).frame)
        Expression(factor, replace(outline, frame=frame), memory).evaluate()
    return memory


def _examples(
    groups: list[list[Term]], memory: dict[str, Any], outline: Variables, block: Block
) -> pd.DataFrame:
    """Rows that show each level, and each way in which the columns vary."""
    variables = _variables(outline.frame, "", outline, block)
    rows = []
    for terms in groups:
        cell, distinct = cells_of(terms, variables)
        example = np.empty(len(distinct.frame), int)
        example[cell] = np.arange(len(cell))
        if len(example) > MOST_CELLS:
            factors = dict.fromkeys(factor for term in terms for factor in term)
            example = example[_telling(factors, distinct, deepcopy(memory))]
        rows.append(example)
    return variables.frame.take(np.unique(np.concatenate(rows)))


def _telling(factors: Iterable[Factor], cells: Variables, memory: dict[str, Any]) -> Integers:
    """Some cells evenly spaced, each number's extremes, and a few of each kind.

    Cells are of one kind if they share their levels, and the same numbers are zero in them.
    """
    count = len(cells.frame)
    chosen: list[Any] = [np.arange(0, count, count // MOST_CELLS)]
    kinds: list[Any] = [np.zeros(count)]
    for factor in factors:
        found = Expression(factor, cells, memory).evaluate()
        if isinstance(found, Basis):
            columns = found.columns
            by_column = (
                list(columns.values()) if isinstance(columns, dict) else np.asarray(columns).T
            )
            chosen.append(np.argmax(by_column, axis=1))
        elif isinstance(found, Categories):
            kinds.append(pd.factorize(found.values)[0])
        elif is_category(found):
            kinds.append(found.cat.codes.to_numpy())
        else:
            values = np.nan_to_num(number(found).to_numpy(float), posinf=0, neginf=0)
            chosen.append(np.array([values.argmin(), values.argmax()]))
            kinds.append(values == 0)
    turn = pd.Series(kinds[0]).groupby(kinds).cumcount().to_numpy()
    return np.concatenate([*chosen, np.flatnonzero(turn < CELLS_OF_A_KIND)])


def _designed(
    formula: str, outline: Variables, memory: dict[str, Any], kept: Mask | None, rows: Stored
) -> Stored:
    assert rows.variables is not None
    variables = replace(outline, frame=rows.variables[list(outline.frame)])
    design = design_at(formula, variables, rows.at(kept).position, deepcopy(memory))
    return replace(rows, variables=None, design=replace(design, memory={}))
