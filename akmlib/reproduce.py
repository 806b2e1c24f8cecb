"""An import path of an earlier release. Nothing new belongs here."""

from akmlib.batch.reproduce import *  # noqa: F403
