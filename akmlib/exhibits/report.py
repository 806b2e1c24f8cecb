"""An import path of an earlier release. Nothing new belongs here."""

from akmlib.report.figures import *  # noqa: F403
from akmlib.report.sections import *  # noqa: F403
