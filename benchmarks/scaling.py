"""How time and memory grow with the panel, and what each estimator costs beside KSS."""

import argparse

from measure import akmlib, publish
from panels import panel_file


def growth(folder):
    small, large = (panel_file(folder, 500_000 * k, 8_000 * k, "local") for k in (1, 10))
    methods = {
        "kss": "--methods kss",
        "ridge, hold-out": "--methods ridge --time year",
        "ridge, REML": "--methods ridge --tuning reml",
        "correlated_ridge": "--methods correlated_ridge",
    }
    runs = {
        name: [akmlib(path, options, repeats=2) for path in (small, large)]
        for name, options in methods.items()
    }
    for name, (before, after) in runs.items():
        yield {
            "Method": name,
            "500,000 rows": before,
            "5,000,000 rows": after,
            "Growth in time": f"{after.seconds / before.seconds:.1f}",
            "In memory": f"{after.gigabytes / before.gigabytes:.1f}",
            "Time / KSS": f"{after.seconds / runs['kss'][1].seconds:.1f}",
        }


def register(folder, kind):
    path = panel_file(folder, 52_000_000, 1_500_000, kind)
    run = akmlib(path, "--time year")
    yield {"Synthetic panel": path.stem, "Rows of results": len(run.rows), "Time, memory": run}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--register", choices=["local", "mixed"], help="run 52 million rows instead"
    )
    parser.add_argument("--data", default="build/benchmarks", help="where the panels are kept")
    parser.add_argument("--write", action="store_true", help="update docs/performance.md")
    options = parser.parse_args()
    if options.register:
        publish("register", list(register(options.data, options.register)), write=False)
    else:
        publish("scaling", list(growth(options.data)), options.write)
