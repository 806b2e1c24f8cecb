"""One record for each method: all that the table, the command, the figures and the report know.

The command's help reads this, so the estimators are imported only when they are run.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from akmlib.penalties import Penalties

if TYPE_CHECKING:
    from akmlib.estimators.decomposition import Decomposition
    from akmlib.estimators.results import Fit
    from akmlib.estimators.workspace import Workspace


@dataclass(frozen=True)
class Options:
    """What a user may ask of a method. Each takes what applies to it."""

    penalties: Penalties | None = None
    tuning: str | None = None
    standard_errors: bool = False


@dataclass(frozen=True, kw_only=True)
class Method:
    """`sample` is the widest on which it is defined.

    The report quotes the method of lowest `rank`, and gives its `reason`, in which {kss} stands for
    why KSS is not quoted. The colours are Okabe and Ito's; dashes and markers survive greyscale.
    `bytes_per_match` is the memory that its work takes, as measured on the benchmarks' panels.
    """

    label: str
    run: Callable[["Workspace", Options], "Fit | Decomposition"]
    sample: str
    rank: int
    reason: str
    color: str
    dashes: Any
    marker: str
    has_effects: bool = False
    has_standard_errors: bool = False
    uses_probes: bool = True
    bytes_per_match: int = 200


def _ols(workspace: "Workspace", options: Options) -> "Fit":
    from akmlib.estimators.least_squares import ols_in

    return ols_in(workspace)


def _ols_debiased(workspace: "Workspace", options: Options) -> "Decomposition":
    from akmlib.estimators.leave_out.components import ols_debiased_in

    return ols_debiased_in(workspace)


def _ridge(workspace: "Workspace", options: Options) -> "Fit":
    from akmlib.estimators.least_squares import ridge_in

    return ridge_in(workspace, options.penalties, options.tuning)


def _kss(workspace: "Workspace", options: Options) -> "Decomposition":
    from akmlib.estimators.leave_out.components import kss_in

    return kss_in(workspace, by_match=True, standard_errors=options.standard_errors)


def _kss_observation(workspace: "Workspace", options: Options) -> "Decomposition":
    from akmlib.estimators.leave_out.components import kss_in

    return kss_in(workspace, by_match=False, standard_errors=options.standard_errors)


def _correlated_ridge(workspace: "Workspace", options: Options) -> "Fit":
    from akmlib.estimators.correlated.fit import correlated_ridge_in

    return correlated_ridge_in(workspace)


METHODS = {
    "ols": Method(
        label="OLS",
        run=_ols,
        sample="largest",
        rank=6,
        reason="{kss}, so this is a description only, since noise inflates OLS's variances and "
        "lowers its covariance",
        color="#D55E00",
        dashes=(4, 2),
        marker="s",
        has_effects=True,
        uses_probes=False,
        bytes_per_match=100,
    ),
    "ols_debiased": Method(
        label="OLS debiased",
        run=_ols_debiased,
        sample="largest",
        rank=4,
        reason="{kss}, and debiased OLS removes the bias that few movers cause if the noise is "
        "independent and of one variance",
        color="#E69F00",
        dashes=(1, 1.2),
        marker="D",
    ),
    "ridge": Method(
        label="Ridge",
        run=_ridge,
        sample="all",
        rank=5,
        reason="{kss}, so this is a description only, since ridge's shrunken effects understate "
        "the variances",
        color="#0072B2",
        dashes=(6, 1.5, 1, 1.5),
        marker="o",
        has_effects=True,
        uses_probes=False,  # unless it is tuned by REML
    ),
    "kss": Method(
        label="KSS, match out",
        run=_kss,
        sample="leave-out",
        rank=1,
        reason="KSS assumes least, and removes the bias that few movers cause",
        color="#009E73",
        dashes=(2, 1.2),
        marker="^",
        has_standard_errors=True,
    ),
    "kss_observation": Method(
        label="KSS, observation out",
        run=_kss_observation,
        sample="leave-out",
        rank=2,
        reason="KSS removes the bias that few movers cause, though leaving out one row at a time "
        "assumes that the noise is independent within a job",
        color="#56B4E9",
        dashes=(3, 1, 1, 1, 1, 1),
        marker="v",
        has_standard_errors=True,
    ),
    "correlated_ridge": Method(
        label="Correlated ridge (extension)",
        run=_correlated_ridge,
        sample="all",
        rank=3,
        reason="{kss}, and correlated ridge removes the bias that few movers cause at the price of "
        "a model of sorting",
        color="#CC79A7",
        dashes=(9, 1.5),
        marker="P",
        has_effects=True,
        bytes_per_match=500,
    ),
}
