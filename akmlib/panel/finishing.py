"""The last steps of building a panel, which `Panel.where` takes again on fewer rows.

`table` has the source's columns that a step needs, and `intake` gathers its notices.
"""

from dataclasses import replace
from itertools import chain
from typing import TYPE_CHECKING

import numpy as np

from akmlib.linalg import Solver
from akmlib.notices import log
from akmlib.panel import doubts
from akmlib.panel.cells.columns import Intake, Table
from akmlib.panel.cells.variables import Variables
from akmlib.panel.controls import Controls
from akmlib.panel.controls.design import truth_of
from akmlib.panel.controls.formula import parse, parse_expression, uses_of
from akmlib.panel.door import check_variation

if TYPE_CHECKING:
    from akmlib.panel.panel import Panel


def meeting(panel: "Panel", condition: str, table: Table, intake: Intake) -> "Panel":
    """The rows that meet a condition."""
    factor = parse_expression(condition)
    variables = Variables.of(table, uses_of([factor]), intake).at(panel.position)
    is_met, is_known = truth_of(factor, variables)
    panel = panel.select(is_known, "missing value in the condition")
    panel = panel.select(is_met[is_known], "outside the condition")
    return replace(panel, conditions=(*panel.conditions, condition))


def with_controls(panel: "Panel", table: Table, intake: Intake) -> "Panel":
    return with_design(panel, control_variables(panel, table, intake), intake)


def control_variables(panel: "Panel", table: Table, intake: Intake) -> Variables:
    """The columns that the controls read, for every row of the source. `table` is emptied."""
    for factor in chain(*parse(str(panel.roles.controls)).terms):
        for name, number in factor.looked_for:
            if intake.is_code(np.array([number]), np.dtype(float)).any():
                intake.absent[name] = []  # the formula deals with the code, as in I(hours == -9)
    variables = Variables.of(table, panel.roles.uses(), intake)
    table.columns.clear()
    return variables


def with_design(panel: "Panel", variables: Variables, intake: Intake) -> "Panel":
    """The rows that have every control, and a design made from those rows alone."""
    if (lacking := variables.lacking(panel.roles.uses())).any():
        panel = panel.select(~lacking[panel.position], "missing control")
    rows = np.zeros(len(lacking), bool)
    rows[panel.position] = True
    controls = Controls.build(str(panel.roles.controls), variables, rows, intake)
    del variables

    panel = replace(panel, controls=controls, first_step=None)
    is_defined = controls.design.defined(panel.position)
    panel = panel.select(is_defined, "infinite or undefined control")
    if panel.roles.control_fit == "joint":
        return panel
    first_step, _ = controls.fit(
        Solver(panel.network), panel.position, panel.raw_outcome, panel.weights, joint=False
    )
    return replace(panel, first_step=first_step)


def checked(panel: "Panel", intake: Intake) -> "Panel":
    """With the notices of its reading, and the doubts that these very rows raise."""
    check_variation(panel.raw_outcome, f"The outcome {panel.roles.outcome!r}")
    earlier = [notice for notice in panel.notices if notice.code not in doubts.CODES]
    notices = [
        *intake.notices,
        *doubts.of_firms(panel.network, panel.firm_ids, panel.period),
        *doubts.of_outcome(panel.raw_outcome, panel.period),
    ]
    quiet = list(panel.notices)
    if str(panel.worker_ids[0]) == str(panel.firm_ids[0]) == "0":  # as in a simulation
        quiet.append(doubts.NO_EMPLOYER)
    log([notice for notice in notices if notice not in quiet])
    return replace(panel, notices=tuple(dict.fromkeys([*earlier, *notices])))
