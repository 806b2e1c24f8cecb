"""An import path of an earlier release. Nothing new belongs here."""

from akmlib.runtime.parallel import *  # noqa: F403
