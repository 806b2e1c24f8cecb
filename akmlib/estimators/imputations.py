"""What imputed pay adds to a sampling variance, by Rubin's rule:

    variance = within + (1 + 1/m) between

`within` is the usual variance, as if the completed pay were true, and `between` is the variance of
the estimate over imputations. A panel's outcome is one imputation, so m = 1: the truth and that
draw each stray from the mean of all draws by `between`. It is measured over the further draws.
"""

from collections.abc import Callable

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
    return np.sum(imputation_errors(workspace, estimate) ** 2, axis=0)


def imputation_errors(workspace: Workspace, estimate: Callable[[Workspace], Floats]) -> Floats:
    """A row for each further draw. Their cross-products are what to add to a covariance.

    The draws' workspaces share the solver, and have no further draws of their own.
    """
    panels = workspace.panel.completions()
    found = np.array([estimate(Workspace(panel, workspace.solver)) for panel in panels], float)
    return (found - found.mean(axis=0)) * np.sqrt(RUBIN / (len(found) - 1))
