"""The command line's grammar."""

from argparse import Action, ArgumentParser, Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

from akmlib import __version__
from akmlib.errors import InputError

FORMATS = ["table", "csv", "json", "latex"]
METHODS = (
    "ols, ols_debiased, ridge, kss, kss_observation, kss_worker and correlated_ridge (this "
    "project's extension)"
)


class Once(Action):
    """By default argparse lets a repeated flag replace the first in silence."""

    def __call__(self, parser: Any, options: Namespace, value: Any, flag: Any = None) -> None:
        seen = vars(options).setdefault("seen", set())
        if self.dest in seen:
            parser.error(f"{flag} is given twice. Give it once")
        seen.add(self.dest)
        setattr(options, self.dest, value)


class Parser(ArgumentParser):
    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self.register("action", None, Once)

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message[0].upper()}{message[1:]}. See `{self.prog} --help`.")


def parse(arguments: Sequence[str] | None) -> Namespace:
    parser = Parser(
        "akmlib", description="Split wage inequality into worker, firm and sorting parts."
    )
    parser.add_argument("--version", action="version", version=f"akmlib {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str) -> ArgumentParser:
        # An abbreviation that works today could become ambiguous in a later release.
        return commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)

    decompose = command("decompose", "Print the variance decomposition of a data file.")
    _add_data_options(decompose)
    _add_method_options(decompose)
    _add_accuracy_options(decompose)
    _add_machine_options(decompose)
    _add_minimum_count(decompose, "default: no check")
    add = decompose.add_argument
    add("--format", choices=FORMATS, default="table")
    add("--standard-errors", action="store_true", help="give KSS standard errors and intervals")
    add(
        "--of",
        choices=["net", "raw"],
        help="the variance to split: net of the controls (the default), or raw, with their part",
    )
    add("--effects", type=Path, metavar="DIR", help="write worker and firm effects to this folder")
    add("--effects-format", choices=["parquet", "dta"], help="dta adds Stata files to that folder")

    report = command("report", "Write DIR/report.html for a data file, with tables and figures.")
    _add_data_options(report)
    _add_method_options(report)
    _add_accuracy_options(report)
    _add_machine_options(report, scheduler=False)
    add = report.add_argument
    add("--out", type=Path, metavar="DIR", required=True)
    add("--by", metavar="COL", help="also compare the groups of this column")
    _add_minimum_count(report, "default: 10")

    def table_command(name: str, summary: str) -> ArgumentParser:
        own = command(name, summary)
        _add_data_options(own)
        _add_accuracy_options(own)
        _add_machine_options(own)
        _add_minimum_count(own, "default: no check")
        own.add_argument("--format", choices=FORMATS, default="table")
        return own

    compare = table_command("compare", "Decompose each group or period with its own effects.")
    add = compare.add_mutually_exclusive_group(required=True).add_argument
    add("--by", metavar="COL", help='a column of groups, or an expression such as "age // 10"')
    add(
        "--window",
        action="append",
        metavar="N|FIRST-LAST,FIRST-LAST",
        help="windows of N periods, or those given, such as 1996-2002,2002-2009 or 2003-01:2004-12",
    )
    add = compare.add_argument
    add("--step", type=int, metavar="N", help="between windows of N periods; 1 makes them roll")
    add("--methods", action="append", metavar="M,M", help=f"from {METHODS}; default: kss")
    add("--tuning", choices=["holdout", "reml"], help="of ridge's penalties; default: holdout")
    add("--parts", choices=["between_within"], help="five parts, between and within firms")

    table_command("drift", "Give each firm an effect in each period, and see how long it lasts.")

    gap = table_command("gap", "Split the gap between two groups into sorting and pay-setting.")
    add = gap.add_argument
    add("--by", metavar="COL", required=True, help="a column of two groups, or a condition")
    add("--base", metavar="GROUP", help="the group to subtract; default: the first in sorted order")
    add("--reference", metavar="CONDITION", help='rows with no premium, such as "sector == 55"')

    project = table_command("project", "Regress firm or worker effects on covariates.")
    add = project.add_argument
    add("--on", action="append", metavar="FORMULA", required=True, help='such as "np.log(size)"')
    add("--effect", choices=["firm", "worker"], default="firm")
    for each in (gap, project):
        summary = "standard errors for the noise alone, with these workers and firms held fixed"
        each.add_argument("--no-population", action="store_true", help=summary)

    reproduce = command("reproduce", "Run the notebooks and write their figures and tables.")
    _add_machine_options(reproduce)
    add = reproduce.add_argument
    add("numbers", nargs="*", type=int, metavar="NOTEBOOK_NUMBER", help="default: all")
    add("--profile", choices=["full", "quick"], default="full")
    add("--out", type=Path, metavar="DIR")
    add(
        "-p",
        nargs=2,
        action="append",
        default=[],
        dest="parameters",
        metavar=("NAME", "VALUE"),
        help="set a notebook parameter",
    )

    add = command(
        "simulate", "Write one synthetic network of the paper's section 6.1."
    ).add_argument
    add("--c", type=float, required=True, help="density: the paper uses 1 and 2")
    add("--firms", type=int, metavar="P0", required=True, help="there are three workers to each")
    add("--seed", type=int, metavar="N", default=0)
    add("--out", type=Path, metavar="FILE", required=True, help="a .csv or .parquet file")
    return parser.parse_args(arguments)


def _add_data_options(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("data").add_argument
    add(
        "files",
        nargs="+",
        metavar="FILE",
        help="CSV, TSV, Parquet, Stata, SAS, SPSS or Excel; or several, a folder or a pattern",
    )
    add("--worker", metavar="COL", required=True, help="COL,COL for an ID in several columns")
    add("--firm", metavar="COL", required=True, help="likewise")
    add("--outcome", metavar="COL", required=True)
    add("--time", metavar="COL", help="years or dates; each period's mean is then removed")
    add("--no-period-effects", action="store_true", help="leave the periods' means in the outcome")
    add(
        "--period",
        choices=["year", "quarter", "month", "day"],
        help="what a date in --time counts by; default: year",
    )
    add("--log", action="store_true", help="take the logarithm of the outcome")
    add("--weights", metavar="COL", help="analytic weights, such as hours")
    add(
        "--missing",
        action="append",
        metavar="CODE,CODE",
        help="codes for none: --missing=-9 in the IDs and the outcome, --missing hours=99 in a "
        "column, and --missing firm= if it has none",
    )
    add(
        "--second-jobs",
        choices=["drop", "keep"],
        help="drop keeps each worker's best-paid row in each period",
    )
    add(
        "--top-coded",
        metavar="impute|keep|CONDITION",
        help="for pay that is capped at a ceiling: impute it, keep it as it is, or impute the "
        'rows that a condition marks, such as "wage >= ceiling"',
    )
    add(
        "--where",
        action="append",
        metavar="CONDITION",
        help='keep only these rows, such as "year >= 2005 and age < 60"',
    )
    add(
        "--controls",
        action="append",
        metavar="FORMULA",
        help='such as "C(year) + I((age-40)**2) + I((age-40)**3)"',
    )
    add("--control-fit", choices=["joint", "first-step"], help="default: joint")
    add(
        "--out-of-core",
        action="store_true",
        default=None,
        help="for decompose: leave the rows on Dask; default: only if they would not fit in memory",
    )
    add(
        "--spill",
        type=Path,
        metavar="DIR",
        help="where those rows go; default: the temporary folder",
    )

    add = parser.add_argument_group("file format, where it cannot be detected").add_argument
    add("--no-header", action="store_true", help="columns are named 1, 2, 3, ...")
    add("--encoding", help="such as cp1252")
    add("--separator", metavar="CHAR")
    add("--decimal", metavar="CHAR", help="the decimal mark")
    add("--sheet", help="of an Excel workbook")


def _add_method_options(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("methods").add_argument
    add(
        "--methods",
        action="append",
        metavar="M,M",
        help=f"from {METHODS}; default: the paper's Table 3, and correlated_ridge",
    )
    add("--sample", choices=["all", "largest", "leave-out"], help="default: each method's widest")
    add("--lambda-worker", type=float, metavar="X", help="ridge's absolute penalty on workers")
    add("--lambda-firm", type=float, metavar="X", help="and on firms")
    add("--tuning", choices=["holdout", "reml"], help="how ridge finds them; default: holdout")


def _add_accuracy_options(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("accuracy").add_argument
    add("--exact", action="store_true", default=None, help="no random probes, whatever the size")
    add("--draws", type=int, metavar="N", help="this many random probes, whatever the size")
    add("--seed", type=int, metavar="N", default=0)


def _add_minimum_count(parser: ArgumentParser, default: str) -> None:
    summary = f"check the output: each number must rest on N workers or more; {default}"
    parser.add_argument("--minimum-count", type=int, metavar="N", help=summary)


def _add_machine_options(parser: ArgumentParser, scheduler: bool = True) -> None:
    parser.add_argument("--jobs", type=int, metavar="N", help="cores to use; default: all")
    if scheduler:
        parser.add_argument("--scheduler", metavar="ADDRESS", help="run on this Dask cluster")
