"""A frame becomes a `Table`. Every number comes from the frame's own cells, as they now are.

Its columns tell which of three shapes it has:

- With an `estimate`, each row is a line, with its `se` beneath.
- With shares or variances, each row is a method or a group, and becomes a column.
- Any other frame prints as it stands.

`attrs` adds only words: a title, notes, and the names of groups.
"""

import sys
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from akmlib.errors import InputError
from akmlib.estimators.decomposition import SHARE_OF, SHARES
from akmlib.estimators.leave_out.bottlenecks import NORMAL, WEAK_RATIO
from akmlib.exhibits import words as text
from akmlib.exhibits.numbers import Digits, Writer, written
from akmlib.exhibits.table import Column, Line, Table, side_by_side
from akmlib.exhibits.words import BLOCKS, CAPTIONS, FIVE_PARTS, FOOT, ROWS, Caption, Words, spelled

SAME_FIRMS = "same_firms_"  # opens the names of those columns in a comparison's table
ALIKE = ["Shares of the variance", "Variances"]  # blocks whose lines get the same decimals
ESTIMATED = [*ALIKE, *text.LAG_BLOCKS]
HEADINGS = ["sample", "method", "group", "less", "period", "lag"]
ESTIMATES = ("estimate", "coefficient", "variance")  # names of a series
JOINT = ["joint_chi2", "joint_df", "joint_p"]
COUNTS = ("observations", "workers", "firms", "draws")
MOST_ROWS_IN_JUPYTER = 500


def laid_out(
    result: Any, digits: int | None = None, labels: Mapping[Any, str] | None = None
) -> Table:
    """From a frame, a series, whatever has a `table`, or a dictionary of such."""
    words = Words(labels)
    if isinstance(result, Mapping) and result:
        tables = {
            words.theirs(key): _of_one(each, digits, words, False) for key, each in result.items()
        }
        return side_by_side(tables)
    return _of_one(result, digits, words, True)


def tables_of(result: Any) -> list[Any]:
    """What to lay out in turn. A drift has two tables, and most results have one."""
    own = list(result.values()) if isinstance(result, Mapping) else [result]
    if not own or not all(hasattr(type(each), "tables") for each in own):
        return [result]
    if not isinstance(result, Mapping):
        return result.tables
    return [
        dict(zip(result, each, strict=True)) for each in zip(*(x.tables for x in own), strict=True)
    ]


def frame_of(result: Any) -> pd.DataFrame:
    if hasattr(type(result), "table"):
        return result.table
    if not isinstance(result, pd.DataFrame | pd.Series):
        raise InputError(
            f"A {type(result).__name__} has no table. Give a result, a frame or a series, or "
            "several in a dictionary such as {'Men': a, 'Women': b}."
        )
    if result.empty:
        raise InputError("The table is empty, so there is nothing to lay out.")
    if isinstance(result, pd.DataFrame):
        return result
    frame = result.to_frame("estimate" if result.name in ESTIMATES else result.name or "")
    frame.attrs = {"result": str(result.name)} | result.attrs
    return frame


def show_in_jupyter() -> None:
    """Have a notebook lay out akmlib's results, and what is made from them. Other frames stay."""
    if "IPython" not in sys.modules or (shell := sys.modules["IPython"].get_ipython()) is None:
        return

    def as_html(result: pd.DataFrame | pd.Series) -> str | None:
        is_result = result.attrs.get("result") in CAPTIONS
        # pandas' `describe` keeps the attrs too, and is known by this row.
        if is_result and "std" not in result.index and 0 < len(result) <= MOST_ROWS_IN_JUPYTER:
            return laid_out(result)._repr_html_()
        return result._repr_html_() if isinstance(result, pd.DataFrame) else None  # type: ignore[operator]

    formatter = shell.display_formatter.formatters["text/html"]
    for kind in (pd.DataFrame, pd.Series):
        if kind not in formatter.type_printers:  # or the user has chosen a display of their own
            formatter.for_type(kind, as_html)


def as_it_stands(frame: pd.DataFrame, write: Writer, name: Callable[[Any], str] = spelled) -> Table:
    """A line for each row, and a column for each column."""
    labels: Iterable[tuple] = map(_levels, frame.index) if has_labels(frame) else [()] * len(frame)
    lines = list(_lines("", [tuple(map(name, own)) for own in labels]))
    columns = []
    for heading, values in frame.items():
        parts = [name(part) for part in _levels(heading) if part != ""]
        columns.append(
            Column(tuple(parts) or ("",), dict(zip(lines, map(write, values), strict=True)))
        )
    stubs = tuple("" if stub is None else name(stub) for stub in frame.index.names)
    return Table("", columns, stubs if has_labels(frame) else ())


def has_labels(frame: pd.DataFrame) -> bool:
    """Row numbers that pandas made up are not worth showing."""
    return not isinstance(frame.index, pd.RangeIndex) or frame.index.name is not None


def _of_one(result: Any, decimals: int | None, words: Words, is_alone: bool) -> Table:
    frame = frame_of(result)
    attrs = frame.attrs
    layout = Layout(attrs, Digits(decimals, attrs.get("significant")), words)
    known = _estimates_in(frame, layout.blocks_of(frame))
    if "estimate" in known:
        table = layout.down(frame, is_alone)
    elif known:
        table = layout.across(frame)
    else:
        label = partial(layout.label, layout.rows_of(frame.index))
        table = as_it_stands(frame, layout.digits.alone, label)

    usual = "decomposition" if known and "estimate" not in known else ""
    caption = CAPTIONS.get(attrs.get("result", usual), Caption("Results"))
    beneath = {cell[:1] for _, cells in table.columns for line, cell in cells.items() if line.depth}
    notes = [*caption.notes, *table.notes]
    notes += [note for bracket, note in text.BRACKETS.items() if bracket in beneath]
    notes += attrs.get("remarks", [])
    skipped = [f"No {_in_words(row)}. {why}" for row, why in attrs.get("skipped", {}).items()]
    notices = [each for each in [*attrs.get("notices", []), *skipped] if each not in notes]
    return replace(
        table,
        title=layout.ours(caption.title),
        notes=[layout.ours(note) for note in dict.fromkeys(notes)],
        notices=notices,
    )


@dataclass(frozen=True)
class Layout:
    attrs: dict
    digits: Digits
    words: Words

    def ours(self, phrase: str, name: str = "") -> str:
        """With its blanks filled from `attrs`."""
        attrs = self.attrs
        blanks = {key: str(attrs[key]) for key in ("effect", "side", "over") if key in attrs}
        blanks = {key: self.words.ours(value) for key, value in blanks.items()}
        a, b = map(self.group, attrs.get("groups", ["the base group", "the other group"]))
        by = self.words.theirs(attrs.get("by", "group"))
        return self.words.ours(phrase, name, a=a, b=b, by=by, **blanks)

    def group(self, value: Any) -> str:
        return self.words.group(value, self.attrs.get("by"))

    def estimate(self, line: Line, row: Mapping[Any, Any], name: Any, write: Writer) -> dict:
        """The cell of `name`, and beneath it those of its standard error and its interval."""
        error, low, high = (row.get(key) for key in _uncertainty(name))
        write = (lambda value: written(value, 0)) if str(name).startswith(COUNTS) else write
        return {
            line: write(row.get(name)),
            line._replace(depth=1): _around("({})", write(error)),
            line._replace(depth=2): _around("[{}, {}]", write(low), write(high)),
        }

    # A row for each method or group

    def across(self, frame: pd.DataFrame) -> Table:
        named = _named(frame)
        span = "Difference at the same firms" if self.attrs.get("same_firms") else "Difference"
        headings = self._headings(frame.index, named, span)
        at_same = self._headings(frame.index, named, "At the same firms")
        blocks = self.blocks_of(frame)
        frame = frame.drop(columns=[*HEADINGS, "backend"], errors="ignore").reset_index(drop=True)
        if probed := [name for name in frame if str(name).startswith("mc_se_")]:
            frame = frame.drop(columns=probed).assign(mc_se=frame[probed].max(axis="columns"))
        notes = self._notes(frame, "kss" in " ".join(map(str, named.get("method", []))))

        same = frame.filter(regex=f"^{SAME_FIRMS}")
        frame = frame.drop(columns=same.columns)
        if len(same := same.dropna(how="all")):
            headings += [at_same[k] for k in same.index]
            frame = pd.concat([frame, same.rename(columns=lambda x: x.removeprefix(SAME_FIRMS))])
            notes.append(text.SAME_FIRMS)

        names = {name for block in blocks.values() for name in block if name in frame}
        beneath = {key for name in frame for key in _uncertainty(name)}
        others: dict[Any, str] = {name: "" for name in frame if name not in names | beneath}
        rows = frame.astype(object).to_dict("records")
        columns = [Column(heading, {}) for heading in headings]
        for block, labels in (blocks | {"Other": others}).items():
            own = [name for name in labels if name in frame]
            for name in own:
                alike = own if block in ALIKE else [name]
                errors = [row.get(f"se_{each}") for row in rows for each in alike]
                write = self.digits.writer([row[each] for row in rows for each in alike], errors)
                label = self.words.name(name) if name in others else self.ours(labels[name], name)
                line = Line(self.ours(block), (label,), own.index(name) if name in others else 0)
                for column, row in zip(columns, rows, strict=True):
                    column.cells.update(self.estimate(line, row, name, write))
        return Table("", columns, notes=notes)

    def blocks_of(self, frame: pd.DataFrame) -> dict[str, dict[str, str]]:
        if self.attrs.get("result") == "comparison_of_parts" or "within_worker" in frame:
            return BLOCKS | {"Variances": FIVE_PARTS | BLOCKS["Variances"]}
        if "lag" in [*frame, *frame.index.names] and "var_firm" not in frame:
            return text.LAG_BLOCKS
        return BLOCKS

    def _headings(self, index: pd.Index, named: pd.DataFrame, span: str) -> list[tuple[str, ...]]:
        """Any keys of the index, and then what each row is of. A `span` heads the differences."""
        keys = [k for k, name in enumerate(index.names) if name not in HEADINGS]
        is_numbered = index.names[-1] is None and index.get_level_values(-1).dtype.kind == "i"
        if is_numbered and not named.empty:
            keys.pop()
        return [
            (*(self.words.name(labels[k]) for k in keys), *self._heading(named, number, span))
            for number, labels in enumerate(map(_levels, index))
        ]

    def _heading(self, rows: pd.DataFrame, number: int, span: str) -> list[str]:
        row = rows.iloc[number].dropna()
        sample, method = ([self.words.name(row[k])] if k in row else [] for k in HEADINGS[:2])
        if "lag" in row:
            return [self.ours("Lag"), self.words.theirs(row["lag"])]
        if "period" in row:
            return [self.words.theirs(row["period"])]
        if "group" not in rows:
            return [*sample, *method]

        name = self.group(rows["group"].iloc[number])
        group = ["Level", name] if "less" in rows else [name]
        if pd.notna(first := row.get("less", self.attrs.get("less"))):
            group = [self.ours(span), f"{name} less {self.group(first)}"]
        if sample and rows["sample"].nunique() == 1:
            sample = []
        if method and rows["method"].nunique() > 1:
            return [*sample, *group, *method]  # a group's methods stand side by side
        if method and (self.attrs.get("result") == "comparison" or rows["method"].hasnans):
            method = []  # which is KSS, as the caption says
        return [*sample, *method, *group]

    def _notes(self, frame: pd.DataFrame, is_kss: bool) -> list[str]:
        def has(name: str) -> bool:
            return name in frame and bool(frame[name].notna().any())

        is_level = "less" not in self.attrs
        ratios = pd.to_numeric(frame.get("eigenvalue_ratio", pd.Series()), errors="coerce")
        applies = {
            text.KSS: is_kss,
            text.UPPER_BOUND: is_kss and has("share_worker"),
            text.WITHIN_BOUND: is_kss and has("within_worker"),
            text.LASTING: is_kss
            and is_level
            and has("se_share_worker")
            and has("share_worker_low"),
            text.WITH_MATCHES: has("share_worker_with_matches"),
            text.SORTING: has("share_2cov"),
            text.BOTTLENECK: (ratios >= WEAK_RATIO).any(),
        }
        return [note for note in applies if applies[note]]

    # A row for each estimate

    def down(self, frame: pd.DataFrame, is_alone: bool) -> Table:
        """Frames that were stacked go side by side."""
        if frame.index.get_level_values(-1).dtype.kind == "i" and frame.dtypes.iloc[0].kind == "O":
            # The names are in the first column, as after `reset_index` or in a CSV file.
            keys = [frame.index.get_level_values(k) for k in range(frame.index.nlevels - 1)]
            frame = frame.set_index([*keys, frame.columns[0]])
        if isinstance(index := frame.index, pd.MultiIndex):
            names = [", ".join(map(self.words.theirs, labels[:-1])) for labels in index]
            frame = frame.set_axis(index.get_level_values(-1))
            parts = {str(name): own for name, own in frame.groupby(np.array(names), sort=False)}
        elif (sample := _samples(frame)).max() > 1:
            parts = {f"({number})": own for number, own in frame.groupby(sample)}
        else:
            return self._estimates(frame, is_alone)
        return side_by_side({key: self.down(own, False) for key, own in parts.items()})

    def _estimates(self, frame: pd.DataFrame, is_alone: bool) -> Table:
        known = self.rows_of(frame.index)
        if known is ROWS["between_within"] and frame.index.nunique() == len(frame) == len(known):
            frame = _with_total(frame)
        labels = [self.label(known, name) for name in frame.index]
        lines = list(_lines("Estimates", [(label,) for label in labels]))
        rows = frame.astype(object).to_dict("records")

        heading = self.ours("{b} less {a}") if "groups" in self.attrs else "Estimate"
        estimates, intervals = Column((heading,), {}), Column(("95% interval",), {})
        for line, row in zip(lines, rows, strict=True):
            write = self.digits.writer([row["estimate"]], [row.get("se")])
            cells = self.estimate(line, row, "estimate", write)
            intervals.cells[line] = cells.pop(line._replace(depth=2))
            estimates.cells.update(cells)
        tests = self._joint_tests(rows, list(frame.index))
        estimates.cells.update(tests | self._foot(rows[0]))

        columns = [estimates]
        if any(intervals.cells.values()) and (is_alone or not _are_normal(frame)):
            columns.append(intervals)
        foot = {key for block in FOOT.values() for name in block for key in (name, f"se_{name}")}
        for name in frame.columns.drop(["estimate", "se", "low", "high", *JOINT, *foot], "ignore"):
            write = self.digits.writer(frame[name])
            cells = dict(zip(lines, map(write, frame[name]), strict=True))
            if any(cells.values()):
                columns.append(Column((self.words.name(name),), cells))
        return Table("", columns, notes=[text.HOTELLING] if any(tests.values()) else [])

    def label(self, known: dict[str, str], name: Any) -> str:
        """A term's is made from a file's value labels, unless the user has one for its code."""
        if name in known:
            return self.ours(known[name], name)
        if spelled(name) not in self.words.labels:
            name = self.attrs.get("labels", {}).get(name, name)
        return self.words.name(name)

    def rows_of(self, index: pd.Index) -> dict[str, str]:
        """Our labels for these rows. Frames lose their `attrs` when they are stacked."""
        if (kind := self.attrs.get("result")) in CAPTIONS and kind != "variance":
            return ROWS.get(kind, {})
        names = set(index.get_level_values(-1))
        best = max(ROWS.values(), key=lambda rows: len(names & rows.keys()))
        return best if len(names & best.keys()) > 2 else {}

    def _joint_tests(self, rows: list[dict], names: list[Any]) -> dict[Line, str]:
        """A test stands in each row of its term. That of a single slope says nothing new."""
        block = "Joint tests that a term's slopes are zero"
        terms: dict[tuple, list[Any]] = {}
        for row, name in zip(rows, names, strict=True):
            if pd.notna(row.get("joint_p")):
                terms.setdefault(tuple(map(row.get, JOINT)), []).append(name)
        terms = {test: own for test, own in terms.items() if len(own) > 1}

        def label(own: list[Any]) -> tuple[str]:
            shared = set(map(self.words.term, own))
            is_one = len(shared) == 1 and all(shared)
            return (shared.pop() if is_one else ", ".join(map(self.words.name, own)),)

        cells = {Line(block, ("",)): ""}  # which keeps the block's place beside other tables
        lines = _lines(block, list(map(label, terms.values())))
        for line, (wald, freedom, p) in zip(lines, terms, strict=True):
            cells[line] = "p < 0.001" if p < 0.001 else f"p = {written(p, 3)}"
            statistic = _around("Wald {}, {} d.f.", written(wald, 1), written(freedom, 0))
            cells[line._replace(depth=1)] = statistic
        return cells

    def _foot(self, row: dict) -> dict[Line, str]:
        cells: dict[Line, str] = {}
        for block, labels in FOOT.items():
            for name, label in labels.items():
                write = self.digits.writer([row.get(name)], [row.get(f"se_{name}")])
                line = Line(self.ours(block), (self.ours(label, name),))
                cells |= self.estimate(line, row, name, write)
        return cells


def _estimates_in(frame: pd.DataFrame, blocks: dict[str, dict[str, str]]) -> list[str]:
    """The columns that give a frame its shape, unless they were turned into text or yes and no."""
    if frame.columns.nlevels > 1 or not frame.columns.is_unique:
        return []
    names = ["estimate", *(name for block in ESTIMATED for name in blocks.get(block, {}))]
    kinds = {pd.api.types.infer_dtype(values) for _, values in frame.filter(names + JOINT).items()}
    are_numbers = kinds <= {"floating", "integer", "mixed-integer-float", "empty"}
    return [name for name in names if name in frame and are_numbers]


def _named(frame: pd.DataFrame) -> pd.DataFrame:
    """What each row is of: its `HEADINGS`, whether they are columns or levels of the index."""
    named = {k: list(frame.index.get_level_values(k)) for k in HEADINGS if k in frame.index.names}
    named |= {name: list(frame[name]) for name in HEADINGS if name in frame}
    rows = pd.DataFrame(named, range(len(frame)), dtype=object)
    if "group" in rows and "less" not in [*rows, *frame.attrs]:
        is_difference = _are_differences(frame)
        if is_difference.any():
            rows["less"] = ["the first" if each else None for each in is_difference]
    return rows


def _are_differences(frame: pd.DataFrame) -> np.ndarray:
    """Once their `attrs` are lost: their shares add up to zero, and their parts have no sample."""
    if {"within_worker", "observations"} <= set(frame):
        return frame["observations"].isna().to_numpy()
    if not set(SHARES) <= set(frame):
        return np.zeros(len(frame), bool)
    names = [*(share for share, _ in SHARE_OF.values()), "share_residual"]
    shares = frame.filter(names).astype(float).fillna(0).to_numpy()
    return np.abs(shares.sum(axis=1)) < 0.1 * np.abs(shares).sum(axis=1)


def _uncertainty(name: Any) -> tuple[str, str, str]:
    """The columns of an estimate's standard error, and of the ends of its interval."""
    if name == "estimate":
        return "se", "low", "high"
    return f"se_{name}", f"{name}_low", f"{name}_high"


def _around(brackets: str, *cells: str) -> str:
    return brackets.format(*cells) if all(cells) else ""


def _levels(label: Any) -> tuple:
    return label if isinstance(label, tuple) else (label,)


def _lines(block: str, labels: list[tuple[str, ...]]) -> Iterator[Line]:
    seen: Counter = Counter()
    for own in labels:
        yield Line(block, own, seen[own])
        seen[own] += 1


def _samples(frame: pd.DataFrame) -> np.ndarray:
    """A number for each run of rows from one result, as the columns of the foot show.

    Those are compared as proportions, so that a row that was rescaled stays with the others.
    """
    names = [name for block in FOOT.values() for name in block if name in frame]
    foot = frame[names].apply(pd.to_numeric, errors="coerce").astype(float).fillna(0).to_numpy()
    foot = np.abs(foot) / np.abs(foot).sum(axis=1, keepdims=True).clip(1e-300)
    return np.cumsum([True, *~np.isclose(foot[1:], foot[:-1], 1e-9, 0).all(axis=1)])


def _with_total(frame: pd.DataFrame) -> pd.DataFrame:
    if frame["estimate"].dtype.kind != "f":
        return frame
    if "share" not in frame:
        frame = frame.assign(share=frame["estimate"] / frame["estimate"].sum())
    return pd.concat([frame, frame[["estimate", "share"]].sum().to_frame("total").T])


def _are_normal(frame: pd.DataFrame) -> bool:
    """Whether the intervals follow from the standard errors, and so can be spared."""
    if "se" not in frame:
        return False
    reach = (frame["high"] - frame["low"]) / 2
    return bool(np.allclose(reach, NORMAL * frame["se"], rtol=0.05, atol=0, equal_nan=True))


def _in_words(row: str) -> str:
    sample, _, method = row.partition(", ")
    return text.result_in_words(sample, method)
