"""The output check: what may leave a secure data centre.

Read `rules` first, and then `check`, which every analysis calls. `values` finds what a condition
must not print, and `coefficients` and `leverages` judge a regression.
"""

from akmlib.disclosure.check import OutputCheck
from akmlib.disclosure.rules import Behind, Parts, Profile, Rules, alike

__all__ = ["Behind", "OutputCheck", "Parts", "Profile", "Rules", "alike"]
