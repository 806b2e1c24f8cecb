"""Results as text: the tables for standard output, and the notices that go with them."""

import json
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace

import pandas as pd

from akmlib.data import Panel
from akmlib.estimators.decomposition import SHARES
from akmlib.exhibits.display import POPULATION, flattened, layout_of
from akmlib.exhibits.layout import Heading
from akmlib.exhibits.text import escaped, for_spreadsheet
from akmlib.inference.table import Results
from akmlib.notices import Notice

# A term with more levels than this is summarised.
MOST_LEVELS = 20
CORRELATED_RIDGE = (
    "correlated_ridge is this project's extension, not the paper's.\n"
    "\"with matches\" counts stayers' match effects as the worker's, as the other methods do; "
    "the share without them is only known within its interval."
)


def decomposition(table: pd.DataFrame, kind: str) -> str:
    if kind != "table":
        return laid_out(table, kind)
    lines = []
    for sample, rows in table.groupby("sample", sort=False):
        size = rows.iloc[0]
        lines += [
            f"Sample {sample}: {size.observations:,} observations, {size.workers:,} workers, "
            f"{size.firms:,} firms, var y = {size.var_outcome:.6g}",
            f"  {'share of var y':<17}"
            + "".join(f"{name:>9}" for name in ("worker", "firm", "2 cov", "residual", "corr.")),
        ]
        lines += [line for _, row in rows.iterrows() for line in _method(row, size.var_outcome)] + [
            ""
        ]
    if "correlated_ridge" in set(table.method):
        lines.append(CORRELATED_RIDGE)
    return "\n".join(lines).rstrip()


def projection(table: pd.DataFrame, kind: str) -> str:
    if kind == "latex":
        return laid_out(table, kind)
    if kind != "table":
        return _for_programs(flattened(table), kind)
    slopes = table.join(pd.DataFrame.from_dict(table.attrs["intervals"], orient="index"))
    layout = layout_of(table)
    rest = replace(layout, headings=[Heading("")] * 2, blocks=layout.blocks[1:])
    lines = [
        f"{layout.title}, with leave-out standard errors and 95% intervals",
        slopes.to_string(float_format="{:.6g}".format, na_rep="-", index_names=False),
        rest.grid(),
        POPULATION[table.attrs["population"]].replace("They", "The slopes' standard errors"),
        *table.attrs["remarks"],
    ]
    return "\n".join(lines)


def laid_out(table: pd.DataFrame, kind: str) -> str:
    """Any result, for people or for programs."""
    if kind == "table":
        return layout_of(table).to_text()
    if kind == "latex":
        from akmlib.exhibits.latex import to_latex

        return to_latex(table).rstrip("\n")
    return _for_programs(table if table.index.name is None else table.reset_index(), kind)


def _for_programs(table: pd.DataFrame, kind: str) -> str:
    if kind == "csv":
        return escaped(table, for_spreadsheet).to_csv(index=False, lineterminator="\n").rstrip("\n")
    records = table.astype(object).where(table.notna(), None).to_dict("records")
    return json.dumps(records, indent=2, allow_nan=False, default=str)


def _method(row: pd.Series, var_outcome: float) -> Iterator[str]:
    remark = _remark(row)
    if f"{row.var_outcome:.6g}" != f"{var_outcome:.6g}":  # a correction for the controls' error
        remark += f", var y = {row.var_outcome:.6g}"
    yield _line(row.method, row[[*SHARES, "correlation"]]) + f"  {remark}"
    if pd.notna(row.eigenvalue_ratio):
        errors = row[[f"se_{share}" for share in SHARES]]
        ratio = f"eigenvalue ratio {row.eigenvalue_ratio:.3f}"
        yield _line("  standard error", errors) + " " * 11 + ratio
    for label, end in {"  95% from": "low", "      to": "high"}.items():
        if (ends := row[[f"{share}_{end}" for share in SHARES]]).notna().any():
            yield _line(label, ends)
    if pd.notna(row.share_worker_with_matches):
        yield _line("  with matches", row[["share_worker_with_matches"]])


def _line(label: str, values: pd.Series) -> str:
    return f"  {label:<17}" + "".join(f"{'-':>9}" if pd.isna(v) else f" {v:8.4f}" for v in values)


def _remark(row: pd.Series) -> str:
    remark = row.backend
    if row.backend == "randomised":
        error = max(row.mc_se_var_worker, row.mc_se_var_firm, 2 * row.mc_se_cov) / row.var_outcome
        remark += f", {row.draws} draws, Monte Carlo s.e. up to {error:.1e}"
    if row.method == "ridge":
        remark += f", penalties {row.lambda_worker:.4g} and {row.lambda_firm:.4g}"
    return remark


def notices(results: Results) -> Iterator[str]:
    used = {name: results.samples[name] for name, _ in results.fits}
    yield from samples(results.samples["all"], used)
    yield from results.notices
    for (name, method), reason in results.skipped.items():
        yield f"No {method} on sample {name}. {reason}"


def rows_read(panel: Panel) -> Iterator[str]:
    yield Notice("read", "Read {rows} rows.", rows=panel.observations + sum(panel.dropped.values()))
    for reason, rows in panel.dropped.items():
        yield Notice("dropped", "Dropped {rows}: {reason}.", rows=rows, reason=reason)
    if panel.repeated_rows:
        yield Notice("kept", "Kept {rows} repeated worker-period rows.", rows=panel.repeated_rows)


def samples(panel: Panel, used: dict[str, Panel]) -> Iterator[str]:
    """What became of every row, and of the controls in each sample."""
    yield from rows_read(panel)
    labels = panel.controls.labels if panel.controls else {}
    for name, sample in used.items():
        if lost := panel.observations - sample.observations:
            yield f"Sample {name} leaves out {lost:,} of the {panel.observations:,} usable rows."
        dropped = {labels[control]: why for control, why in sample.dropped_controls.items()}
        yield from (f"Sample {name}: {text}." for text in _dropped(dropped))
    if panel.controls is not None:
        yield from _coefficients(panel.controls.terms, labels, used)
    if panel.net_of:
        parts = pd.DataFrame({name: sample.variance_parts for name, sample in used.items()})
        yield f"The shares are of the variance net of {panel.net_of}, the last line here:"
        yield _shown(parts, 6)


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
