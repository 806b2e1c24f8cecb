"""Leave-out estimates of any forms, with standard errors. A new estimator needs only its forms."""

from collections.abc import Hashable, Mapping
from functools import cached_property, partial
from itertools import chain

import numpy as np
import pandas as pd

from akmlib.arrays import Floats, Integers
from akmlib.errors import InputError
from akmlib.estimators.imputations import imputation_variance
from akmlib.estimators.leave_out.bias import corrected
from akmlib.estimators.leave_out.bottlenecks import WEAK_RATIO
from akmlib.estimators.leave_out.forms import Covariance, Form
from akmlib.estimators.leave_out.noise import leave_out_noise
from akmlib.estimators.leave_out.regression import Regression
from akmlib.estimators.leave_out.smoothing import SmoothNoise, smoothed_noise
from akmlib.estimators.leave_out.units import Matches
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
NOT_POSITIVE = (
    "For {estimates} of the estimates, the estimated sampling variance is not positive, so there "
    "is no standard error. There are too few movers, or there is no noise."
)
BOTTLENECK = Notice(
    "bottleneck",
    "Few movers link some groups of firms (an eigenvalue ratio of 0.1 or more), so the errors of a "
    "variance that spans them are skewed.",
)


class MatchOut:
    """What all the results on one sample share, when a match is left out at a time."""

    def __init__(self, workspace: Workspace) -> None:
        require_leave_out_set(workspace.panel)
        self.regression = Regression.with_leverages(workspace)
        self.left_out = Matches(self.regression)
        self.noise = leave_out_noise(self.left_out)

    @cached_property
    def smooth(self) -> SmoothNoise:
        return smoothed_noise(self.left_out)


def estimate_forms(
    workspace: Workspace,
    forms: Mapping[str, Form] | Mapping[tuple, Form],
    standard_errors: bool | list = False,
    groups: Integers | None = None,
) -> pd.DataFrame:
    """A row for each named form, leaving out a match at a time on a leave-out set.

    The columns are the `plug_in`, the corrected `estimate`, its standard error `se`, and the Monte
    Carlo error `mc_se` if it is not exact, which `se` includes.
    `standard_errors` may list the names that need one. Where forms are about groups whose noise may
    differ, `groups` numbers each of the panel's rows, in the panel's own order. `attrs["notices"]`
    lists what to pass on to the user.
    """
    shared = workspace.once(MatchOut)
    by_name: dict[Hashable, Form] = dict(forms.items())
    _require_identified(by_name, workspace.network)
    regression = shared.regression
    found = corrected(regression, shared.noise, list(by_name.values()))
    table = pd.DataFrame(
        {"plug_in": found.plug_in, "estimate": found.values, "se": np.nan, "mc_se": np.nan},
        pd.Index(list(by_name)),
    )
    if found.mc_se is not None:
        table["mc_se"] = found.mc_se
    notices = list(shared.noise.notices)

    if standard_errors:
        names = standard_errors if isinstance(standard_errors, list) else list(by_name)
        chosen = [by_name[name] for name in names]
        batches = [chosen[k : k + FORMS_AT_ONCE] for k in range(0, len(chosen), FORMS_AT_ONCE)]
        smooth = shared.smooth if groups is None else smoothed_noise(shared.left_out, groups)
        task = partial(sampling_variances, smooth)
        variances = list(chain(*run_all(task, batches, "Standard errors", threads=True)))
        errors = np.array([each.standard_error(regression.variance) for each in variances])
        imputed = imputation_variance(
            workspace, lambda other: estimate_forms(other, forms).loc[names, "estimate"].to_numpy()
        )
        errors = np.sqrt(errors**2 + imputed)
        table["se"] = np.hypot(
            pd.Series(errors, pd.Index(names)).reindex(table.index), table["mc_se"].fillna(0)
        )
        if count := np.count_nonzero(np.isnan(errors)):
            notices.append(Notice("no_standard_error", NOT_POSITIVE, estimates=count))
        if has_bottleneck(workspace):
            notices.append(BOTTLENECK)
    table.attrs["notices"] = notices
    return table


def has_bottleneck(workspace: Workspace) -> bool:
    return workspace.solver.spectrum.ratio >= WEAK_RATIO


def level_shift(network: Network) -> Floats:
    """The change of effects that no data can see: one more for workers, and one less for firms."""
    return np.repeat([1.0, -1.0], [network.workers, network.firms])


def _require_identified(forms: dict[Hashable, Form], network: Network) -> None:
    shift = level_shift(network)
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
