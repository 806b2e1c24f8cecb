"""What a user should know before quoting a number."""

import logging
from collections.abc import Iterable
from functools import partial
from numbers import Integral
from typing import Any, Self


class Notice(str):
    """A sentence on what to know before quoting a number. It is a string, with data attached.

    Panels, fits and decompositions keep theirs in `notices`, and frames in `attrs["notices"]`.

    Attributes
    ----------
    code : str
        The kind of notice, such as "weak_identification". It stays when the wording changes.
    template : str
        The sentence, with a blank for each fact.
    facts : dict
        What fills the blanks.

    Examples
    --------
    >>> sample = akm.datasets.baseball_panel().leave_out_set()
    >>> notice = akm.describe_samples(sample).attrs["notices"][0]
    >>> notice.split(". ")[0]
    'This panel has already lost 1,216 rows to its largest component or leave-out set'
    >>> notice.code, notice.counts
    ('already_narrowed', {'rows': 1216})
    """

    code: str
    template: str
    facts: dict[str, Any]

    def __new__(cls, code: str, template: str, /, **facts: Any) -> Self:
        spelled = {name: _spelled(value) for name, value in facts.items()}
        notice = super().__new__(cls, template.format(**spelled) if facts else template)
        notice.code = code
        notice.template = template
        notice.facts = facts
        return notice

    def __reduce__(self) -> tuple[Any, ...]:
        return partial(Notice, self.code, self.template, **self.facts), ()

    @property
    def counts(self) -> dict[str, int]:
        """The facts that count something, under the name of what they count."""
        return {name: int(n) for name, n in self.facts.items() if isinstance(n, Integral)}

    def with_facts(self, **facts: Any) -> "Notice":
        """The same notice with other words in some of its blanks."""
        return Notice(self.code, self.template, **(self.facts | facts))

    def after(self, opening: str) -> "Notice":
        """The same notice, opened by these words."""
        if self.facts:
            opening = opening.replace("{", "{{").replace("}", "}}")
        return Notice(self.code, opening + self.template, **self.facts)


def once_each(said: Iterable[tuple[str, object, Notice]]) -> list[Notice]:
    """From (opening, group, notice): each notice once, opened by the groups that it concerns."""
    concerns: dict[tuple[str, Notice], dict[str, None]] = {}
    for opening, group, notice in said:
        concerns.setdefault((opening, notice), {})[str(group)] = None
    return [
        notice.after(f"For {opening}{', '.join(groups)}: ")
        for (opening, notice), groups in concerns.items()
    ]


def log(notices: Iterable[str]) -> None:
    """For a Python user, who might never look at a result's notices."""
    if text := "\n".join(dict.fromkeys(notices)):
        logging.getLogger(__name__).warning(text)


def _spelled(value: Any) -> Any:
    return f"{value:,}" if isinstance(value, Integral) else value
