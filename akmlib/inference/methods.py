"""One record for each method: all that the table and the command know of it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from akmlib.estimators.correlated.fit import correlated_ridge_in
from akmlib.estimators.decomposition import Decomposition
from akmlib.estimators.least_squares import ols_in, ridge_in
from akmlib.estimators.leave_out.components import kss_in, ols_debiased_in
from akmlib.estimators.results import Fit
from akmlib.estimators.workspace import Workspace


@dataclass(frozen=True, kw_only=True)
class Method:
    """`sample` is the widest on which it is defined. `run` takes a workspace, and then the user's
    `penalties`, `tuning`, `standard_errors` and `of`, of which it heeds those that apply. One that
    `has_effects` always splits the net variance. One that `needs_rows` cannot run out of core.

    `bytes_per_match` is the memory that its work takes, as measured on the benchmarks' panels.
    """

    run: Callable[..., Fit | Decomposition]
    sample: str
    has_effects: bool = False
    has_standard_errors: bool = False
    uses_probes: bool = True
    needs_rows: bool = False
    bytes_per_match: int = 200


def _kss(
    workspace: Workspace,
    leave_out: str,
    standard_errors: bool = False,
    of: str = "net",
    **_: object,
) -> Decomposition:
    return kss_in(workspace, leave_out, standard_errors, of)


METHODS = {
    "ols": Method(
        run=lambda workspace, **_: ols_in(workspace),
        sample="largest",
        has_effects=True,
        uses_probes=False,
        bytes_per_match=100,
    ),
    "ols_debiased": Method(
        run=lambda workspace, of="net", **_: ols_debiased_in(workspace, of),
        sample="largest",
    ),
    "ridge": Method(
        run=lambda workspace, penalties=None, tuning=None, **_: ridge_in(
            workspace, penalties, tuning
        ),
        sample="all",
        has_effects=True,
        uses_probes=False,  # unless it is tuned by REML
    ),
    "kss": Method(
        run=partial(_kss, leave_out="match"),
        sample="leave-out",
        has_standard_errors=True,
    ),
    "kss_observation": Method(
        run=partial(_kss, leave_out="observation"),
        sample="leave-out",
        needs_rows=True,
        has_standard_errors=True,
    ),
    "kss_worker": Method(
        run=partial(_kss, leave_out="worker"),
        sample="leave-out",
        needs_rows=True,
        has_standard_errors=True,
    ),
    "correlated_ridge": Method(
        run=lambda workspace, **_: correlated_ridge_in(workspace),
        sample="all",
        has_effects=True,
        bytes_per_match=500,
    ),
}
