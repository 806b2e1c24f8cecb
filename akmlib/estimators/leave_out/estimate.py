"""Leave-out estimates of any forms, with standard errors. A new estimator needs only its forms."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from akmlib.arrays import Floats, Integers, column_blocks, inner
from akmlib.estimators.leave_out.bias import corrected
from akmlib.estimators.leave_out.eigenvalues import WEAK_RATIO
from akmlib.estimators.leave_out.forms import Form
from akmlib.estimators.leave_out.left_out import LeftOut
from akmlib.estimators.leave_out.noise import leave_out_noise
from akmlib.estimators.leave_out.regression import Regression
from akmlib.estimators.leave_out.smoothing import SmoothNoise, smoothed_noise
from akmlib.estimators.leave_out.variance import sampling_variances, standard_errors_of
from akmlib.estimators.requirements import require_leave_out_set
from akmlib.estimators.workspace import Workspace
from akmlib.notices import Notice
from akmlib.runtime.parallel import run_all

# Forms whose standard errors share their probes. Each holds a few values for every row.
FORMS_AT_ONCE = 6
BOTTLENECK = Notice(
    "bottleneck",
    "Few movers link some groups of firms (an eigenvalue ratio of 0.1 or more). An estimate that "
    "spans them is not normal, so ± 1.96 standard errors may cover less than 95%.",
)


def estimate_forms(
    workspace: Workspace,
    forms: Mapping[str, Form] | Mapping[tuple, Form],
    with_errors: Sequence[Hashable] = (),
    groups: Integers | None = None,
) -> pd.DataFrame:
    """A row for each named form, leaving out a match at a time on a leave-out set.

    The columns are the `plug_in`, the corrected `estimate`, its standard error `se` if the name is
    among those `with_errors`, and the Monte Carlo error `mc_se` if it is not exact. `groups`
    numbers each row's group, where forms are about groups whose noise may differ.
    `attrs["notices"]` lists what to pass on to the user.
    """
    require_leave_out_set(workspace.panel)
    regression = Regression(workspace)
    left_out = LeftOut(regression)
    noise = leave_out_noise(left_out)
    by_name: dict[Hashable, Form] = dict(forms.items())
    found = corrected(regression, noise, list(by_name.values()))
    table = pd.DataFrame(
        {"plug_in": found.plug_in, "estimate": found.values, "se": np.nan, "mc_se": np.nan},
        pd.Index(list(by_name)),
    )
    if found.mc_se is not None:
        table["mc_se"] = found.mc_se
    notices = list(noise.notices)

    if with_errors := list(with_errors):
        chosen = [by_name[name] for name in with_errors]
        batches = [chosen[k : k + FORMS_AT_ONCE] for k in range(0, len(chosen), FORMS_AT_ONCE)]
        spectrum = workspace.solver.spectrum
        task = partial(_variances, smoothed_noise(left_out, groups))
        estimated, least = np.hstack(run_all(task, batches, "Standard errors", threads=True))
        errors = standard_errors_of(estimated, least, regression.variance)
        table["se"] = pd.Series(errors, pd.Index(with_errors))
        notices += _notices(errors, is_bounded=estimated < least)
        if spectrum.values[0] ** 2 >= WEAK_RATIO * spectrum.squares:
            notices.append(BOTTLENECK)
    table.attrs["notices"] = notices
    return table


class Sums(NamedTuple):
    values: Floats
    variances: Floats
    notices: tuple[Notice, ...]


def estimate_sums(workspace: Workspace, weights: Callable[[range], Floats], count: int) -> Sums:
    """The linear case: `count` weighted sums of the effects, which need no correction.

    `weights` gives those of a run of the sums, with a row for each effect and a column for each
    sum. Each column must add up to the same over workers as over firms, or it is not identified.
    A sum is aᵀy, and aᵀΩ̂a is unbiased for its variance, so it can be negative.
    """
    require_leave_out_set(workspace.panel)
    regression = Regression(workspace)
    left_out = LeftOut(regression)
    noise = leave_out_noise(left_out)
    # Ω̂ cannot see a shock that a stayer's rows share, since their effect absorbs it.
    shocks = smoothed_noise(left_out).stayers_shocks

    def of_block(block: range) -> Floats:
        on_effects = weights(block)
        on_rows = regression.adjoint(on_effects)
        on_matches = regression.two_way.collapse @ on_rows
        variances = inner(on_rows, noise.times(on_rows)) + inner(on_matches**2, shocks[:, None])
        return np.array([inner(on_effects, regression.fitted.effects[:, None]), variances])

    blocks = column_blocks(workspace.network.observations, count)
    values, variances = np.hstack(run_all(of_block, blocks, "Standard errors", threads=True))
    return Sums(values, variances, noise.notices)


def _variances(smooth: SmoothNoise, forms: list[Form]) -> Floats:
    variances = sampling_variances(smooth, forms)
    return np.array([variances.estimated, variances.least])


def _notices(errors: Floats, is_bounded: Floats) -> list[Notice]:
    notices = []
    if count := np.count_nonzero(is_bounded & ~np.isnan(errors)):
        template = (
            "For {estimates} of the estimates, the estimated sampling variance was below what "
            "noise alone would give. That bound is used, so those standard errors are rough."
        )
        notices.append(Notice("variance_bounded", template, estimates=count))
    if count := np.count_nonzero(np.isnan(errors)):
        template = (
            "For {estimates} of the estimates, the estimated sampling variance is not positive, "
            "so there is no standard error. There are too few movers, or the outcome has no noise."
        )
        notices.append(Notice("no_standard_error", template, estimates=count))
    return notices
