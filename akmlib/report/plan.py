"""What a report is asked for, checked before any file is read."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

from akmlib.arguments import checked
from akmlib.inference.methods import METHODS
from akmlib.inference.table import Request
from akmlib.linalg import Accuracy
from akmlib.penalties import Penalties
from akmlib.report.effects import check_effects_folder
from akmlib.report.sections import check_request


@checked
@dataclass(frozen=True, kw_only=True)
class Plan:
    """What an `Analysis` is to estimate, and how strictly it checks what it shows.

    A plan that cannot be carried out raises an `InputError` at once. So make it before you read a
    large file.

    Parameters
    ----------
    methods, sample, penalties, tuning, exact, draws, seed
        As for `akmlib.decompose`. By default every method runs. KSS gets standard errors.
    by : str, optional
        A column, or an expression such as ``"age // 10"``, whose groups are compared.
    minimum_count : int, default 10
        The fewest workers or firms on which a number may rest. 1 turns the output check off.
    effects_dir : str or Path, optional
        The folder for `Analysis.write_effects`.
    jobs : int, default -1
        The cores to use; -1 is all of them.

    Returns
    -------
    Plan
        The checked options, to give to `Analysis`.

    Examples
    --------
    >>> from akmlib.report import Plan
    >>> Plan(methods="ols,kss", by="sex").tunes_ridge
    False
    >>> Plan(methods="ols", by="sex")
    Traceback (most recent call last):
    akmlib.errors.InputError: --by corrects each group as kss does. Add that method, or drop --by.
    """

    methods: Sequence[str] | str | None = None
    sample: str | None = None
    penalties: Penalties | None = None
    tuning: str | None = None
    exact: bool | None = None
    draws: int | None = None
    seed: int = 0
    by: str = ""
    minimum_count: int = 10
    effects_dir: str | Path = ""
    jobs: int = -1

    def __post_init__(self) -> None:
        check_request(self.request, self.minimum_count, self.by)
        if self.effects_dir:
            check_effects_folder(self.effects_dir)

    @property
    def tunes_ridge(self) -> bool:
        """Whether ridge runs with penalties that the data choose."""
        return self.penalties is None and any(name == "ridge" for _, name in self.request.rows)

    @cached_property
    def request(self) -> Request:
        """The rows of the results table to estimate."""
        accuracy = Accuracy(self.exact, self.draws, self.seed)
        request = Request(self.methods, self.sample, self.penalties, self.tuning, accuracy)
        has_errors = any(METHODS[name].has_standard_errors for _, name in request.rows)
        return replace(request, standard_errors=has_errors)
