"""An import path of an earlier release. Nothing new belongs here."""

from akmlib.report.effects import *  # noqa: F403
