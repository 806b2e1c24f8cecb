"""One record for each method: all that the table, the command and the report know of it."""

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
    `penalties`, `tuning` and `standard_errors`, of which it heeds those that apply.

    The report quotes the method of lowest `rank`, and gives its `reason`, in which {kss} stands for
    why KSS is not quoted.
    `bytes_per_match` is the memory that its work takes, as measured on the benchmarks' panels.
    """

    run: Callable[..., Fit | Decomposition]
    sample: str
    rank: int
    reason: str
    has_effects: bool = False
    has_standard_errors: bool = False
    uses_probes: bool = True
    bytes_per_match: int = 200


def _kss(
    workspace: Workspace, by_match: bool, standard_errors: bool = False, **_: object
) -> Decomposition:
    return kss_in(workspace, by_match, standard_errors)


METHODS = {
    "ols": Method(
        run=lambda workspace, **_: ols_in(workspace),
        sample="largest",
        rank=6,
        reason="{kss}, so this is a description only, since noise inflates OLS's variances and "
        "lowers its covariance",
        has_effects=True,
        uses_probes=False,
        bytes_per_match=100,
    ),
    "ols_debiased": Method(
        run=lambda workspace, **_: ols_debiased_in(workspace),
        sample="largest",
        rank=4,
        reason="{kss}, and debiased OLS removes the bias that few movers cause if the noise is "
        "independent and of one variance",
    ),
    "ridge": Method(
        run=lambda workspace, penalties=None, tuning=None, **_: ridge_in(
            workspace, penalties, tuning
        ),
        sample="all",
        rank=5,
        reason="{kss}, so this is a description only, since ridge's shrunken effects understate "
        "the variances",
        has_effects=True,
        uses_probes=False,  # unless it is tuned by REML
    ),
    "kss": Method(
        run=partial(_kss, by_match=True),
        sample="leave-out",
        rank=1,
        reason="KSS assumes least, and removes the bias that few movers cause",
        has_standard_errors=True,
    ),
    "kss_observation": Method(
        run=partial(_kss, by_match=False),
        sample="leave-out",
        rank=2,
        reason="KSS removes the bias that few movers cause, though leaving out one row at a time "
        "assumes that the noise is independent within a job",
        has_standard_errors=True,
    ),
    "correlated_ridge": Method(
        run=lambda workspace, **_: correlated_ridge_in(workspace),
        sample="all",
        rank=3,
        reason="{kss}, and correlated ridge removes the bias that few movers cause at the price of "
        "a model of sorting",
        has_effects=True,
        bytes_per_match=500,
    ),
}
