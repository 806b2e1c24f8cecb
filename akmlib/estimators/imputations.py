"""What imputed pay adds to a sampling variance, by Rubin's rule:

    variance = within + (1 + 1/m) between

`within` is the usual variance, as if the completed pay were true, and `between` is the variance of
the estimate over imputations. A panel's outcome is one imputation, so m = 1: the truth and that
draw each stray from the mean of all draws by `between`. It is measured over the further draws.
"""

from collections.abc import Callable, Iterator

import numpy as np

from akmlib.arrays import Floats
from akmlib.estimators.workspace import Workspace

RUBIN = 2


def imputation_variance(
    workspace: Workspace, estimate: Callable[[Workspace], Floats]
) -> Floats | float:
    """What to add to the sampling variance of each entry of an `estimate`."""
    if workspace.panel.capped is None:
        return 0.0
    return between([estimate(each) for each in completions(workspace)])


def completions(workspace: Workspace) -> Iterator[Workspace]:
    """One for each further draw. They share the solver, and have no further draws of their own."""
    for panel in workspace.panel.completions():
        yield Workspace(panel, workspace.solver)


def between(estimates: list) -> Floats:
    """What to add, from an estimate for each further draw."""
    return RUBIN * np.var(np.array(estimates, float), axis=0, ddof=1)
