"""Leave-out estimates of any forms, with standard errors. A new estimator needs only its forms."""

from collections.abc import Hashable, Mapping
from functools import partial
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from akmlib.arrays import Floats, Integers, column_blocks, inner
from akmlib.errors import InputError
from akmlib.estimators.leave_out.bias import corrected
from akmlib.estimators.leave_out.eigenvalues import WEAK_RATIO
from akmlib.estimators.leave_out.forms import Covariance, Form
from akmlib.estimators.leave_out.left_out import LeftOut
from akmlib.estimators.leave_out.noise import leave_out_noise
from akmlib.estimators.leave_out.regression import Regression
from akmlib.estimators.leave_out.smoothing import smoothed_noise
from akmlib.estimators.leave_out.variance import sampling_variances
from akmlib.estimators.requirements import require_leave_out_set
from akmlib.estimators.workspace import Workspace
from akmlib.network import Network
from akmlib.notices import Notice
from akmlib.runtime.parallel import run_all

# Forms whose standard errors share their probes. Each holds a few values for every row.
FORMS_AT_ONCE = 6
ROUNDING = 1e-6
LEVELS = (
    "Only differences between firms, or between workers, are identified: subtract the mean effect, "
    "or that of a reference group."
)
NOTICES = {
    "variance_bounded": "For {estimates} of the estimates, the estimated sampling variance was "
    "below what noise alone would give. That bound is used, so those standard errors are rough.",
    "no_standard_error": "For {estimates} of the estimates, the estimated sampling variance is not "
    "positive, so there is no standard error. There are too few movers, or there is no noise.",
    "monte_carlo_error": "For {estimates} of the estimates, random probes add an error of over a "
    "third of the standard error. Ask for more draws, or for the exact result.",
}
BOTTLENECK = Notice(
    "bottleneck",
    "Few movers link some groups of firms (an eigenvalue ratio of 0.1 or more). An estimate that "
    "spans them is not normal, so ± 1.96 standard errors may cover less than 95%.",
)


def estimate_forms(
    workspace: Workspace,
    forms: Mapping[str, Form] | Mapping[tuple, Form],
    standard_errors: bool | list = False,
    groups: Integers | None = None,
) -> pd.DataFrame:
    """A row for each named form, leaving out a match at a time on a leave-out set.

    The columns are the `plug_in`, the corrected `estimate`, its standard error `se`, and the Monte
    Carlo error `mc_se` if it is not exact. `standard_errors` may list the names that need one.
    Where forms are about groups whose noise may differ, `groups` numbers each of the panel's rows,
    in the panel's own order. `attrs["notices"]` lists what to pass on to the user.
    """
    require_leave_out_set(workspace.panel)
    by_name: dict[Hashable, Form] = dict(forms.items())
    _require_identified(by_name, workspace.network)
    regression = Regression(workspace)
    left_out = LeftOut(regression)
    noise = leave_out_noise(left_out)
    found = corrected(regression, noise, list(by_name.values()))
    table = pd.DataFrame(
        {"plug_in": found.plug_in, "estimate": found.values, "se": np.nan, "mc_se": np.nan},
        pd.Index(list(by_name)),
    )
    if found.mc_se is not None:
        table["mc_se"] = found.mc_se
    notices = list(noise.notices)

    if standard_errors:
        names = standard_errors if isinstance(standard_errors, list) else list(by_name)
        chosen = [by_name[name] for name in names]
        batches = [chosen[k : k + FORMS_AT_ONCE] for k in range(0, len(chosen), FORMS_AT_ONCE)]
        spectrum = workspace.solver.spectrum
        task = partial(sampling_variances, smoothed_noise(left_out, groups))
        variances = list(chain(*run_all(task, batches, "Standard errors", threads=True)))
        errors = np.array([each.standard_error(regression.variance) for each in variances])
        table["se"] = pd.Series(errors, pd.Index(names))
        concerned = {
            "variance_bounded": np.array([each.is_bounded for each in variances]) & (errors > 0),
            "no_standard_error": np.isnan(errors),
            "monte_carlo_error": table["mc_se"] > table["se"] / 3,
        }
        for code, applies in concerned.items():
            if count := np.count_nonzero(applies):
                notices.append(Notice(code, NOTICES[code], estimates=count))
        if spectrum.values[0] ** 2 >= WEAK_RATIO * spectrum.squares:
            notices.append(BOTTLENECK)
    table.attrs["notices"] = notices
    return table


def estimate_sums(workspace: Workspace, weights: Any) -> pd.DataFrame:
    """The linear case: weighted sums of the effects, which need no correction. A row for each.

    `weights` is an array, sparse matrix or SciPy operator, with a row for each effect and a column
    for each sum. A sum is aᵀy, and its `variance` aᵀΩ̂a is unbiased, so it can be negative.
    Each column must add up to the same over workers as over firms. An operator is taken on trust.
    """
    require_leave_out_set(workspace.panel)
    if isinstance(weights, np.ndarray | sparse.sparray):
        moved = _level_shift(workspace.network) @ weights
        if (np.abs(moved) > ROUNDING * abs(weights).sum(axis=0)).any():
            raise InputError(f"A sum's weights add up differently over workers and firms. {LEVELS}")
    regression = Regression(workspace)
    left_out = LeftOut(regression)
    noise = leave_out_noise(left_out)
    # Ω̂ cannot see a shock that a stayer's rows share, since their effect absorbs it.
    shocks = smoothed_noise(left_out).stayers_shocks
    count = weights.shape[1]

    def of_block(block: range) -> Floats:
        on_effects = weights @ np.eye(count, len(block), -block.start)
        on_rows = regression.adjoint(on_effects)
        on_matches = regression.two_way.collapse @ on_rows
        variances = inner(on_rows, noise.times(on_rows)) + inner(on_matches**2, shocks[:, None])
        return np.array([inner(on_effects, regression.fitted.effects[:, None]), variances])

    blocks = column_blocks(workspace.network.observations, count)
    values, variances = np.hstack(run_all(of_block, blocks, "Standard errors", threads=True))
    table = pd.DataFrame({"estimate": values, "variance": variances})
    table.attrs["notices"] = list(noise.notices)
    return table


def _level_shift(network: Network) -> Floats:
    """The change of effects that no data can see: one more for workers, and one less for firms."""
    return np.repeat([1.0, -1.0], [network.workers, network.firms])


def _require_identified(forms: dict[Hashable, Form], network: Network) -> None:
    shift = _level_shift(network)
    for name, form in forms.items():
        for term in form.terms:
            if not isinstance(term, Covariance):
                continue
            for part in (term.left, term.right):
                if part.shape[1] != len(shift):
                    raise InputError(
                        f"A part of {name!r} needs a column for each worker, and then each firm."
                    )
                if np.ptp((part @ shift)[term.share > 0]) > ROUNDING * abs(part).max():
                    raise InputError(f"A part of {name!r} compares unlike levels. {LEVELS}")
