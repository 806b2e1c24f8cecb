"""Files as registers deliver them give the variances of dense least squares on the clean table."""

import numpy as np
import pandas as pd
import pytest
from dense_algebra import dummies, triple

import akmlib as akm

ROLES = {"worker": "worker", "firm": "firm", "outcome": "y"}


@pytest.fixture(scope="module")
def clean():
    rng, rows = np.random.default_rng(0), 240
    start = pd.Timestamp("2010-01-01") + pd.to_timedelta(rng.integers(0, 300, rows), "D")
    frame = pd.DataFrame(
        {
            "worker": np.arange(rows) // 6 + 1,
            "firm": rng.integers(1, 7, rows),
            "start": start,
            "stop": start + pd.to_timedelta(rng.integers(1, 300, rows), "D"),
            "job": rng.integers(0, 3, rows),
            "hours": rng.integers(1, 40, rows),
        }
    )
    signal = np.sin(frame.worker) + frame.firm / 4 + frame.job % 2 + start.month / 5
    return frame.assign(y=signal + rng.normal(size=rows))


def dense(rows, controls=(), weights=None):
    """var μ, var φ and their covariance, from one regression on every dummy."""
    blocks = [dummies(rows.worker), dummies(rows.firm), *controls]
    root = np.sqrt(np.ones(len(rows)) if weights is None else weights.to_numpy())
    beta = np.linalg.lstsq(np.column_stack(blocks) * root[:, None], rows.y * root, rcond=1e-10)[0]
    worker, firm, _ = np.split(beta, np.cumsum([block.shape[1] for block in blocks[:2]]))
    moments = np.cov(blocks[0] @ worker, blocks[1] @ firm, ddof=0, aweights=weights)
    return pytest.approx([moments[0, 0], moments[1, 1], moments[0, 1]])


@pytest.fixture
def fitted(tmp_path):
    """Saves each frame in the format that it is given under, and fits the files together."""

    def fitted(options=None, dates=None, **frames):
        paths = [tmp_path / f"{k}.{extension}" for k, extension in enumerate(frames)]
        for path, frame in zip(paths, frames.values(), strict=True):
            if path.suffix == ".dta":
                frame.to_stata(path, convert_dates=dates, version=118)
            else:
                getattr(frame, f"to_{path.suffix[1:].replace('xlsx', 'excel')}")(path)
        return triple(akm.ols(akm.read_panel(paths, **ROLES | (options or {}))))

    return fitted


@pytest.mark.parametrize(("unit", "period"), [("tm", "M"), ("tq", "Q"), ("tw", None)])
def test_a_stata_date_in_the_controls_keeps_its_unit(clean, fitted, unit, period):
    level = clean.start.dt.to_period(period) if period else (clean.start.dt.day_of_year - 1) // 7
    found = fitted({"controls": "C(start)"}, {"start": unit}, dta=clean)
    assert found == dense(clean, [dummies(level)])


@pytest.mark.parametrize("extension", ["csv", "dta", "xlsx"])
def test_a_difference_of_dates_is_in_days(clean, fitted, extension):
    found = fitted({"controls": "np.log(stop - start + 1)"}, **{extension: clean})
    assert found == dense(clean, [np.log((clean.stop - clean.start).dt.days + 1)])


@pytest.mark.parametrize("extension", ["csv", "parquet"])
@pytest.mark.parametrize(("mark", "missing"), [("NULL", None), (r"\N", None), ("-9", [-9])])
def test_no_employer_is_no_firm(clean, fitted, extension, mark, missing):
    employed = clean.index % 5 > 0
    marked = clean.assign(firm=clean.firm.astype(str).where(employed, mark))
    assert fitted({"missing": missing}, **{extension: marked}) == dense(clean[employed])


@pytest.mark.parametrize("spellings", [("{}", "{}.0"), ("Mill {}", "Mill\xa0{}")])
def test_two_spellings_are_one_firm(clean, fitted, spellings):
    firm = [spellings[row % 2].format(firm) for row, firm in clean.firm.items()]
    assert fitted(csv=clean.assign(firm=firm)) == dense(clean)


@pytest.mark.parametrize(
    ("extension", "codes", "formula"),
    [
        ("dta", ["1", "2", "3"], "job"),
        ("csv", ["0110", "110", "2"], "C(job)"),
        ("csv", ["1.10", "1.1", "2"], "C(job)"),
    ],
)
def test_codes_stay_categories(clean, fitted, extension, codes, formula):
    found = fitted(
        {"controls": formula}, **{extension: clean.assign(job=np.take(codes, clean.job))}
    )
    assert found == dense(clean, [dummies(clean.job)])


@pytest.mark.parametrize("job", [lambda job: job > 0, lambda job: np.float32(job + 0.1)])
def test_a_category_is_the_same_in_each_format(clean, fitted, job):
    rows = clean.assign(job=job(clean.job))
    found = fitted({"controls": "C(job)"}, csv=rows[:80], dta=rows[80:160], parquet=rows[160:])
    assert found == dense(clean, [dummies(rows.job)])


def test_a_file_may_leave_a_column_empty(clean, fitted):
    rows = clean.assign(job=np.take(["0110", "110", "2"], clean.job))
    found = fitted({"controls": "C(job)"}, parquet=rows[20:], dta=rows[:20].assign(job=np.nan))
    assert found == dense(clean[20:], [dummies(clean.job[20:])])


def test_plants_and_weights(clean, fitted):
    plants = clean.assign(firm=clean.firm // 3, plant=clean.firm % 3)
    found = fitted({"firm": "firm,plant", "weights": "hours"}, csv=plants)
    assert found == dense(clean, weights=clean.hours)


def test_merged_cells_hold_their_value_in_every_row(clean, fitted):
    assert fitted(xlsx=clean.set_index(["worker", "firm"])) == dense(clean)
