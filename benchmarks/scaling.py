"""How time and memory grow with the panel, and how they compare with those of akmlib 1.1.0."""

import argparse
import sys
from functools import partial

from measure import akmlib, compile_first, in_turn, publish
from panels import CONTROLS, panel_file

KSS, TABLE, WITH_CONTROLS = "--methods kss", "--time year", f" --controls {CONTROLS}"


def growth(options):
    small, large = (panel_file(options.data, 2_000_000 * k, 58_000 * k, "local") for k in (1, 10))
    for name, job in {"KSS": KSS, "The default table": TABLE}.items():
        before, after = akmlib(small, job), akmlib(large, job)
        yield {
            "Job": name,
            "2 million rows": before,
            "20 million rows": after,
            "Growth in time": f"{after.seconds / before.seconds:.1f}",
            "In memory": f"{after.gigabytes / before.gigabytes:.1f}",
        }


def release(options):
    """Each job in turn on both programs, so that a slow spell of the machine hits both."""
    path = panel_file(options.data, 5_000_000, 80_000, "local")
    errors = " --standard-errors"
    jobs = {
        "KSS": KSS,
        "KSS, 45 controls": KSS + WITH_CONTROLS,
        "KSS with standard errors": KSS + errors,
        "The same, 45 controls": KSS + errors + WITH_CONTROLS,
        "KSS, a control of 2,000 levels": KSS + " --controls C(job)",
        "Correlated ridge": "--methods correlated_ridge --time year",
        "The default table, 45 controls": TABLE + WITH_CONTROLS,
    }
    for name, job in jobs.items():
        now, before = in_turn(
            [
                partial(akmlib, path, job, python, repeats=1)
                for python in (sys.executable, options.release)
            ]
        )
        yield {
            "Job": name,
            "akmlib": now,
            "akmlib 1.1.0": before,
            "Our time / its": f"{now.seconds / before.seconds:.2f}",
            "Our memory / its": f"{now.gigabytes / before.gigabytes:.2f}",
        }


def comparisons(options):
    """Two groups of workers, beside the pooled estimate."""
    path = panel_file(options.data, 5_000_000, 80_000, "local")
    jobs = {
        "decompose": KSS + " --standard-errors",
        "compare": "--by worker%2",
        "gap": "--by worker%2 --reference firm%10==0",
    }
    for name, controls in {"None": "", "45": WITH_CONTROLS}.items():
        pooled, compare, gap = in_turn(
            [
                partial(akmlib, path, job + controls, command=k, repeats=1)
                for k, job in jobs.items()
            ],
            rounds=3,
        )
        yield {
            "Controls": name,
            "Pooled KSS with standard errors": pooled,
            "`compare`": compare.beside(pooled),
            "`gap`": gap.beside(pooled),
        }


def report(options):
    """Beside the default table with standard errors, and the release's."""
    table = TABLE + WITH_CONTROLS + " --standard-errors"
    page = f"{TABLE}{WITH_CONTROLS} --by worker%2 --out {options.data}/report"
    for size in ((450_000, 3_400, "mixed"), (5_000_000, 80_000, "local")):
        run = partial(akmlib, panel_file(options.data, *size), repeats=1)
        before, now, whole = in_turn(
            [
                partial(run, table, options.release),
                partial(run, table),
                partial(run, page, command="report"),
            ],
            rounds=3,
        )
        yield {
            "Rows": f"{size[0]:,}",
            "The table, in 1.1.0": before,
            "The table": now.beside(before),
            "`report --by`": whole.beside(before),
        }


def register(options):
    run = akmlib(panel_file(options.data, 52_000_000, 1_500_000, "local"), TABLE + WITH_CONTROLS)
    yield {"Job": f"The default table of {len(run.rows)} rows, 45 controls", "Time, memory": run}


if __name__ == "__main__":
    tables = {
        "growth": growth,
        "release": release,
        "comparisons": comparisons,
        "report": report,
        "register": register,
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=tables)
    parser.add_argument("--release", metavar="PYTHON", help="one with akmlib 1.1.0 installed")
    parser.add_argument("--data", default="build/benchmarks", help="where the panels are kept")
    parser.add_argument("--write", action="store_true", help="update docs/performance.md")
    options = parser.parse_args()
    if options.table in ("release", "report") and not options.release:
        parser.error("that table needs --release")
    pythons = filter(None, [sys.executable, options.release])
    compile_first(panel_file(options.data, 20_000, 300, "local"), *pythons)
    publish(options.table, list(tables[options.table](options)), options.write)
