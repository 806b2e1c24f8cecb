"""The last steps of building a panel, which `Panel.where` takes again on fewer rows.

`table` has the source's columns that a step needs, and `intake` gathers its notices.
"""

from dataclasses import replace
from typing import TYPE_CHECKING

from akmlib.data import caps, careers, identities, jobs, periods
from akmlib.data.columns import Intake, Table
from akmlib.data.controls import Controls
from akmlib.data.design import truth_of
from akmlib.data.door import check_variation
from akmlib.data.formula import parse_expression, uses_of
from akmlib.data.variables import Variables
from akmlib.linalg import Solver
from akmlib.notices import log

if TYPE_CHECKING:
    from akmlib.data.panel import Panel


def meeting(panel: "Panel", condition: str, table: Table, intake: Intake) -> "Panel":
    """The rows that meet a condition."""
    factor = parse_expression(condition)
    variables = Variables.of(table, uses_of([factor]), intake, panel.position).at(panel.position)
    is_met, is_known = truth_of(factor, variables)
    panel = panel.select(is_known, "missing value in the condition")
    panel = panel.select(is_met[is_known], "outside the condition")
    return replace(panel, conditions=(*panel.conditions, condition))


def finished(panel: "Panel", table: Table, intake: Intake) -> "Panel":
    """Net of periods and controls, and refused if these very rows would give a wrong answer."""
    roles = panel.roles
    check_variation(panel.raw_outcome, f"The outcome {roles.outcome!r}")
    identities.refuse_nobody(panel)
    identities.refuse_split_firms(panel)
    if roles.top_coded is None:
        caps.refuse_top_coding(panel.raw_outcome, panel.period)
    if roles.top_coded is None and not roles.settles_codes(roles.outcome):
        caps.refuse_far_pile(panel.raw_outcome, roles.outcome, roles.log)
    if roles.second_jobs is None:
        jobs.refuse_copies(panel)

    has_controls = roles.controls is not None
    panel = netted(panel, control_variables(panel, table, intake) if has_controls else None, intake)
    if roles.second_jobs is None:
        jobs.refuse_part_periods(panel)
    log(notice for notice in intake.notices if notice not in panel.notices)
    return replace(panel, notices=tuple(dict.fromkeys([*panel.notices, *intake.notices])))


def control_variables(panel: "Panel", table: Table, intake: Intake) -> Variables:
    """The columns that the controls read, for every row of the source. `table` is emptied."""
    uses = panel.roles.uses()
    variables = Variables.of(table, uses, intake, panel.position)
    panel.roles.require_true_years(variables.frame, uses, panel.position)
    table.columns.clear()
    return variables


def netted(panel: "Panel", variables: Variables | None, intake: Intake) -> "Panel":
    """The rows that have every control, with a design and periods' means from those rows alone."""
    if variables is not None:
        panel = _with_design(panel, variables, intake)
    del variables
    if panel.roles.removes_period_means:
        panel = replace(panel, period_means=periods.period_means(panel))
    if panel.controls is None or panel.roles.control_fit == "joint":
        return panel
    first_step, _ = panel.controls.fit(
        Solver(panel.network), panel.position, panel.deflated, panel.weights, joint=False
    )
    return replace(panel, first_step=first_step)


def _with_design(panel: "Panel", variables: Variables, intake: Intake) -> "Panel":
    if (lacking := variables.lacking(panel.roles.uses())).any():
        panel = panel.select(~lacking[panel.position], "missing control")
    formula = str(panel.roles.controls)
    if panel.roles.control_fit == "joint":
        formula = careers.with_margins(formula, panel.network, panel.position, variables.frame)
    controls = Controls.build(formula, variables, panel.network, panel.position, intake)
    panel = replace(panel, controls=controls, first_step=None, joint_fit=None)
    return panel.select(controls.design.defined(panel.position), "infinite or undefined control")
