"""The library's smoothed noise as a matrix: dense algebra checks all that is built on it."""

import numpy as np

from akmlib.estimators.leave_out.regression import Regression
from akmlib.estimators.leave_out.smoothing import smoothed_noise
from akmlib.estimators.leave_out.units import Matches
from akmlib.estimators.workspace import Workspace


def smooth_of(panel, by_match=True, groups=None):
    return smoothed_noise(Matches(Regression(Workspace.of(panel)), by_match), groups)


def smooth_matrix(panel, by_match=True, groups=None):
    return smooth_of(panel, by_match, groups).times(np.eye(panel.observations))
