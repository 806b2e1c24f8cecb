"""Worker and firm effects as files that merge back into the user's data."""

from collections.abc import Hashable
from contextlib import suppress
from pathlib import Path
from textwrap import fill

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet

from akmlib.data import Panel
from akmlib.data.columns import match_names
from akmlib.data.source import Source
from akmlib.errors import InputError
from akmlib.estimators.results import Fit
from akmlib.exhibits.text import escaped, for_spreadsheet
from akmlib.inference.samples import SAMPLES
from akmlib.inference.table import Results
from akmlib.report.stata import write_stata
from akmlib.runtime.staging import Destination

NORMALISATION = """\
These files hold one row for each worker and each firm: they are microdata.

Model
  outcome = intercept + period + controls + worker effect + firm effect + residual
  The outcome is in logs if that was asked for. coefficients.csv has the intercept of each fit,
  each period's mean if it was removed, and the coefficients of any controls.

Normalisation
  ols               Worker effects and firm effects each average zero over the sample's rows,
                    weighted if there are weights.
  ridge             Fitted to the outcome less its mean, which is the intercept. The penalties
                    shrink effects towards zero, and nothing else fixes their level.
  correlated_ridge  Posterior means under a prior of mean zero. This is akmlib's extension, not
                    the paper's. The residual includes the match effect.

Columns of workers and firms
  (the first)            Your ID, or one column for each part of a composite ID. The Parquet file
                         holds it in your data's own type. In the CSV, a binary ID is hexadecimal,
                         and one that a spreadsheet would run as a formula has a leading '.
  observations           Rows left once those with missing or unusable values are dropped.
                         It counts rows, whatever their weights.
  in_SAMPLE              1 if in that sample (all, largest, leave_out), and 0 if not.
  observations_SAMPLE    Rows in that sample.
  SAMPLE_METHOD          The effect. It is empty outside the sample.
  SAMPLE_METHOD_sd       Its posterior standard deviation.
"""
IMPUTED_PAY = """
Imputed pay
  {}
  The effects rest on one random draw of that pay. They serve for means and variances, but do not
  rank the workers whose rows are mostly capped. A standard deviation takes the draw as true.
"""
FILES = [f"{side}.{kind}" for side in ("workers", "firms") for kind in ("parquet", "csv")]
FILES += ["workers.dta", "firms.dta", "coefficients.csv", "README.txt"]


def check_effects_folder(directory: str | Path) -> None:
    """Refuse now a folder that `write_effects` would refuse."""
    Destination(Path(directory), FILES).check()


def write_effects(results: Results, directory: str | Path, stata: bool = False) -> None:
    """Write workers and firms as Parquet and CSV, coefficients.csv and README.txt, or nothing.

    With `stata`, workers and firms are written as Stata files too.
    """
    fits = {key: fit for key, fit in results.fits.items() if isinstance(fit, Fit)}
    if not fits:
        raise InputError("None of the fitted methods has effects to write. Add ols or ridge.")
    samples = dict(results.samples)
    for name in SAMPLES.keys() - samples.keys():
        with suppress(InputError):  # there may be no leave-out set
            samples[name] = SAMPLES[name](samples["all"])
    whole = samples["all"]
    coefficients = {_name(*key): _coefficients(fit) for key, fit in fits.items()}
    with Destination(Path(directory), FILES).staged() as stage:
        for side in ("worker", "firm"):
            table = _effects(side, samples, fits)
            pyarrow.csv.write_csv(_for_csv(table), stage / f"{side}s.csv")
            table = _as_stored(table, getattr(whole, f"{side}_ids").nlevels, whole.source)
            pyarrow.parquet.write_table(table, stage / f"{side}s.parquet", use_dictionary=False)
            if stata:
                write_stata(table, stage / f"{side}s.dta", whole.source)
        terms = escaped(pd.DataFrame(coefficients), for_spreadsheet)
        terms.to_csv(stage / "coefficients.csv", index_label="term", lineterminator="\n")
        readme = NORMALISATION
        if whole.capped is not None:
            readme += IMPUTED_PAY.format(fill(whole.on_imputing[0], 98, subsequent_indent="  "))
        (stage / "README.txt").write_text(readme, encoding="utf-8")


def _coefficients(fit: Fit) -> pd.Series:
    panel = fit.panel
    terms = {"(intercept)": fit.intercept}
    if panel.period_means is not None and panel.period_labels is not None:
        for period in np.flatnonzero(panel.rows_by_period).tolist():
            terms[f"(period {panel.period_labels[period]})"] = panel.period_means[period]
    return pd.concat([pd.Series(terms), panel.coefficients])


def _name(*parts: str) -> str:
    """A column name that Stata and SAS accept."""
    return "_".join(parts).replace("-", "_")


def _effects(side: str, samples: dict[str, Panel], fits: dict[tuple[str, str], Fit]) -> pa.Table:
    ids: pd.Index = getattr(samples["all"], f"{side}_ids")
    rows = {name: ids.get_indexer(getattr(s, f"{side}_ids")) for name, s in samples.items()}

    columns = {}
    for name in SAMPLES:
        count = np.zeros(len(ids), np.int32)
        if name in samples:
            count[rows[name]] = getattr(samples[name].network, f"{side}_rows")
        columns["observations" if name == "all" else _name("observations", name)] = count
        columns[_name("in", name)] = (count > 0).astype(np.int8)
    for (name, method), fit in fits.items():
        for attribute, suffix in (("effects", ""), ("sd", "_sd")):
            if (values := getattr(fit, f"{side}_{attribute}", None)) is not None:
                column = np.full(len(ids), np.nan)
                column[rows[name]] = values
                columns[_name(name, method) + suffix] = pa.array(column, from_pandas=True)
    keys = _keys(ids, samples["all"].source.names)
    ours = {f"{name}_akmlib" if name in keys else name: each for name, each in columns.items()}
    return pa.table(keys | ours)


def _keys(ids: pd.Index, header: list[Hashable]) -> dict[str, pa.Array]:
    """Each part of an ID under the source's own name, in whatever letter case it was asked for."""
    places = match_names(header, list(ids.names), "the data")
    parts = map(ids.get_level_values, range(ids.nlevels))
    return {str(header[places[part.name]]): _typed(part) for part in parts}


def _typed(ids: pd.Index) -> pa.Array:
    """The IDs in their own type, or as text if they are tuples, of mixed types or too long."""
    with suppress(pa.ArrowException, OverflowError):
        if not pa.types.is_nested((array := pa.array(ids)).type):
            return array
    return pa.array(ids.map(str))


def _as_stored(table: pa.Table, keys: int, source: Source) -> pa.Table:
    """With floats for the first columns where the source has them. Its 1.1 may be 1.10000002."""
    types = {
        str(name): source.type_of(name)
        for name in source.names
        if str(name) in table.column_names[:keys]
    }
    for name, stored in types.items():
        if stored in (np.float32, np.float64):
            column = table[name].cast(pa.from_numpy_dtype(stored), safe=False)
            table = table.set_column(table.column_names.index(name), name, column)
    return table


def _for_csv(table: pa.Table) -> pa.Table:
    """The table with no ID, nor the name of their column, that a spreadsheet would run."""
    for place, name in enumerate(table.column_names):
        column = table.column(place)
        if (ids := column.to_pandas()).dtype.kind == "O":
            if not isinstance(ids.dtype, pd.StringDtype):
                ids = ids.map(lambda i: i.hex() if isinstance(i, bytes) else str(i)).astype(str)
            doubtful = ~ids.str.match(r"\w")
            column = pa.array(ids.mask(doubtful, ids[doubtful].map(for_spreadsheet)))
        table = table.set_column(place, for_spreadsheet(name), column)
    return table
