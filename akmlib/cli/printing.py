"""Results as text: the tables for standard output, and the notices that go with them."""

import json
from collections import Counter
from collections.abc import Iterator
from typing import Any

import pandas as pd

from akmlib.data import Panel
from akmlib.exhibits.layout import COUNTS, frame_of, laid_out, tables_of
from akmlib.exhibits.text import escaped, for_spreadsheet
from akmlib.exhibits.words import result_in_words
from akmlib.inference.table import Results
from akmlib.notices import Notice

# A term with more levels than this is summarised.
MOST_LEVELS = 20


def formatted(result: Any, kind: str) -> str:
    """Any result, for people or for programs."""
    if kind == "table":
        return "\n\n".join(laid_out(each).to_text() for each in tables_of(result))
    if kind == "latex":
        from akmlib.exhibits.latex import to_latex

        return to_latex(result).rstrip("\n")
    table = frame_of(result)
    flat = table if table.index.name is None else table.reset_index()
    if codes := table.attrs.get("codes"):  # programs rely on a term's codes, and not their labels
        flat = flat.assign(term=flat["term"].replace(codes), label=flat["term"])
    whole = [name for name in flat if str(name).startswith(COUNTS) or name == "joint_df"]
    flat = flat.astype(dict.fromkeys(whole, "Int64"))
    if kind == "csv":
        return escaped(flat, for_spreadsheet).to_csv(index=False, lineterminator="\n").rstrip("\n")
    records = flat.astype(object).where(flat.notna(), None).to_dict("records")
    return json.dumps(records, indent=2, allow_nan=False, default=str)


def notices(results: Results, is_net: bool = True) -> Iterator[str]:
    """Under the output check there are no coefficients, since two samples' could be subtracted."""
    whole = results.samples["all"]
    yield from rows_read(whole)
    if results.check.rules.are_off:
        used = {name: results.samples[name] for name, _ in results.fits}
        yield from _samples(whole, used)
        if is_net and whole.net_of:
            parts = pd.DataFrame({name: sample.variance_parts for name, sample in used.items()})
            yield f"The shares are of the variance net of {whole.net_of}, the last line here:"
            yield _shown(parts, 6)
    yield from results.notices
    for row, reason in results.skipped.items():
        yield f"No {result_in_words(*row)}. {results.check.text(reason)}"


def rows_read(panel: Panel) -> Iterator[str]:
    yield Notice("read", "Read {rows} rows.", rows=panel.observations + sum(panel.dropped.values()))
    for reason, rows in panel.dropped.items():
        yield Notice("dropped", "Dropped {rows}: {reason}.", rows=rows, reason=reason)
    if panel.repeated_rows:
        yield Notice("kept", "Kept {rows} repeated worker-period rows.", rows=panel.repeated_rows)


def _samples(panel: Panel, used: dict[str, Panel]) -> Iterator[str]:
    """What became of the rows, and of the controls, in each sample."""
    labels = panel.controls.labels if panel.controls else {}
    for name, sample in used.items():
        if lost := panel.observations - sample.observations:
            yield f"Sample {name} leaves out {lost:,} of the {panel.observations:,} usable rows."
        dropped = {labels[control]: why for control, why in sample.dropped_controls.items()}
        yield from (f"Sample {name}: {text}." for text in _dropped(dropped))
    if panel.controls is not None:
        yield from _coefficients(panel.controls.terms, labels, used)


def _dropped(reasons: dict[str, str]) -> list[str]:
    if len(reasons) <= MOST_LEVELS:
        return [f"dropped the control {name}: {why}" for name, why in reasons.items()]
    first = {why: name for name, why in reversed(reasons.items())}
    counts = Counter(reasons.values())
    return [f"dropped {n:,} controls, such as {first[why]}: {why}" for why, n in counts.items()]


def _coefficients(
    terms: dict[str, list[int]], labels: dict[str, str], used: dict[str, Panel]
) -> Iterator[str]:
    table = pd.DataFrame({name: sample.coefficients for name, sample in used.items()}, list(labels))
    table = table.rename(labels)
    few = [k for columns in terms.values() if len(columns) <= MOST_LEVELS for k in columns]
    if len(shown := table.iloc[few].dropna(how="all")):
        yield f"Coefficients of the controls, by sample:\n{_shown(shown, 8)}"
    for term, columns in terms.items():
        if len(columns) > MOST_LEVELS and len(fitted := table.iloc[columns].dropna(how="all")):
            low, high = fitted.min().min(), fitted.max().max()
            yield (
                f"{term} has {len(fitted):,} coefficients, from {low:.4g} to {high:.4g}. "
                "--effects writes them all."
            )


def _shown(table: pd.DataFrame, digits: int) -> str:
    return table.to_string(float_format=f"{{:.{digits}g}}".format, na_rep="-")
