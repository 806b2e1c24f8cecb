"""An import path of an earlier release. Nothing new belongs here."""

from akmlib.estimators.correlated.comparison import *  # noqa: F403
