"""What each command does with its options. Each imports only what it needs."""

import logging
import signal
import sys
from argparse import Namespace
from collections.abc import Iterator
from contextlib import closing, contextmanager, nullcontext
from typing import Any

from akmlib.errors import InputError
from akmlib.penalties import Penalties
from akmlib.runtime.parallel import compute_on


def decompose(options: Namespace) -> None:
    from akmlib.cli import printing
    from akmlib.inference.methods import METHODS
    from akmlib.inference.table import Request

    request = Request(**_estimation(options), **_given(options, "standard_errors", "of"))
    if options.effects_format and options.effects is None:
        raise InputError("--effects-format has no effect without --effects. Add it, or drop this.")
    if options.effects is not None:
        from akmlib.report.effects import check_effects_folder, write_effects

        able = [name for name, method in METHODS.items() if method.has_effects]
        if not any(method in able for _, method in request.rows):
            raise InputError(f"--effects needs a method that has them: {', '.join(able)}.")
        check_effects_folder(options.effects)
    with _panel(options, needing_rows=request.needing_rows) as panel:
        is_abrupt = options.exact and panel.selection.is_in_memory  # or spilled rows would stay
        with _abrupt_interruption() if is_abrupt else nullcontext():
            results = request.run(panel)
        results.forget()
        if options.effects is not None:
            write_effects(results, options.effects, stata=options.effects_format == "dta")
        said = list(printing.notices(results, is_net=options.of != "raw"))
    print("\n".join(map(results.check.text, said)), file=sys.stderr)
    print(printing.formatted(results.table, options.format), flush=True)


def project(options: Namespace) -> None:
    from akmlib.inference.projection import project

    formula = " + ".join(options.on)
    population = not options.no_population
    with _panel(options, also=formula) as panel:
        table = project(panel, formula, options.effect, population=population, **_common(options))
    _print(table, panel, options)


def compare(options: Namespace) -> None:
    from akmlib.inference.comparison import compare

    asked = _given(options, "by", "step", "tuning", "parts")
    if options.methods:
        asked["methods"] = ",".join(options.methods)
    if options.window:
        window = ",".join(options.window)
        asked["window"] = int(window) if window.removeprefix("-").isdecimal() else window
    with _panel(options, _read_again(options)) as panel:
        table = compare(panel, **asked, **_common(options)).table
    _print(table, panel, options)


def drift(options: Namespace) -> None:
    from akmlib.inference.drift.estimate import drift

    with _panel(options) as panel:
        result = drift(panel, **_common(options))
    _print(result, panel, options)


def gap(options: Namespace) -> None:
    from akmlib.inference.gap import gap

    groups = _given(options, "by", "base", "reference")
    with _panel(options, _read_again(options)) as panel:
        table = gap(panel, **groups, population=not options.no_population, **_common(options))
    _print(table, panel, options)


def report(options: Namespace) -> None:
    from akmlib.report.page import report

    _out_of_core(options, "The report")
    given = _given(options, "jobs", "by")
    report(_files(options), options.out, **_reading(options), **_estimation(options), **given)


def reproduce(options: Namespace) -> None:
    from akmlib.batch.reproduce import reproduce

    reproduce(
        options.numbers,
        profile=options.profile,
        out=options.out,
        parameters=dict(options.parameters),
        jobs=options.jobs,
        scheduler=options.scheduler,
    )


def simulate(options: Namespace) -> None:
    import numpy as np

    from akmlib import simulation
    from akmlib.runtime.staging import Destination

    if options.seed < 0:
        raise InputError(f"The seed is {options.seed}. Give a whole number, 0 or more.")
    if max(options.c, 1) * options.firms > 1e8:
        raise InputError("The network would be too large. Keep --firms, and --c times it, to 1e8.")
    kind = options.out.suffix.lower()
    if kind not in (".csv", ".parquet"):
        raise InputError(f"Cannot tell the format of {options.out}. End it in .csv or .parquet.")
    destination = Destination(options.out.parent, [options.out.name])
    destination.check()
    generator = np.random.default_rng(options.seed)
    design = simulation.paper_design(options.c, options.firms, generator)
    frame = simulation.simulate(*design, generator)
    if frame.empty:
        raise InputError("This draw has no links. Raise --c or --firms.")
    with destination.staged() as stage:
        write = frame.to_csv if kind == ".csv" else frame.to_parquet
        write(stage / options.out.name, index=False)
    print(f"Wrote {len(frame):,} synthetic rows to {options.out}.", file=sys.stderr)


@contextmanager
def _panel(
    options: Namespace, also: str | None = None, needing_rows: str | None = "This command"
) -> Iterator[Any]:
    """The user's panel, with the cores or the cluster that were asked for."""
    from akmlib.data.reading import read_panel

    out_of_core = _out_of_core(options, needing_rows)
    jobs = -1 if options.jobs is None else options.jobs
    with compute_on(jobs, options.scheduler, options.spill):
        # The panel's notices are printed with the results, and need no logging as well.
        logging.getLogger("akmlib").addHandler(logging.NullHandler())
        panel = read_panel(_files(options), also=also, out_of_core=out_of_core, **_reading(options))
        with closing(panel.selection.store):
            yield panel


def _out_of_core(options: Namespace, needing_rows: str | None) -> bool | None:
    """Work that needs the rows is refused before they are read."""
    from akmlib.data.stored import rows_needed

    if needing_rows and (options.out_of_core or options.spill):
        raise rows_needed(needing_rows)
    return False if needing_rows else options.out_of_core


def _print(result: Any, panel: Any, options: Namespace) -> None:
    from akmlib.cli import printing
    from akmlib.disclosure import OutputCheck
    from akmlib.exhibits.layout import frame_of

    table = frame_of(result)
    check = OutputCheck(panel, options.minimum_count or 1)
    said = [*map(check.text, [*printing.rows_read(panel), *panel.notices])]
    said += [each for each in table.attrs["remarks"] if getattr(each, "code", "") == "sample_used"]
    print("\n".join([*said, *table.attrs["notices"]]), file=sys.stderr)
    print(printing.formatted(result, options.format), flush=True)


def _common(options: Namespace) -> dict[str, Any]:
    """The keywords that every analysis takes."""
    return _given(options, "exact", "draws", "seed", "minimum_count")


def _read_again(options: Namespace) -> str | None:
    """A formula of the columns that groups will ask for, so that one pass over a file will do."""
    terms = [formula for formula in options.controls or [] if formula]
    if options.by and options.by.isidentifier():
        terms.append(f"C(`{options.by}`)")
    return " + ".join(terms) or None


@contextmanager
def _abrupt_interruption() -> Iterator[None]:
    """Python would hear Ctrl-C only after a long dense factorisation had ended."""
    handler = signal.signal(signal.SIGINT, signal.SIG_DFL)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)


def _files(options: Namespace) -> Any:
    return options.files[0] if len(options.files) == 1 else options.files


def _given(options: Namespace, *names: str) -> dict[str, Any]:
    return {name: value for name in names if (value := getattr(options, name)) is not None}


def _file_format(options: Namespace) -> dict[str, Any]:
    given = _given(options, "encoding", "separator", "decimal", "sheet")
    return given | {"header": not options.no_header}


def _reading(options: Namespace) -> dict[str, Any]:
    """The keywords of `read_panel`. Repeated --controls, --where and --missing add up."""
    if options.control_fit and not options.controls:
        raise InputError("--control-fit has no effect without --controls. Add them, or drop it.")
    roles = "worker", "firm", "outcome", "time", "weights"
    given = _given(options, *roles, "log", "period", "control_fit", "second_jobs", "top_coded")
    given |= {"period_effects": not options.no_period_effects} | _file_format(options)
    if options.controls and any(options.controls):
        given["controls"] = " + ".join(filter(None, options.controls))
    if conditions := options.where:
        several = " and ".join(f"({each})" for each in conditions)
        given["where"] = several if len(conditions) > 1 else conditions[0]
    if options.missing:
        given["missing"] = [each or "=" for each in options.missing]
    return given


def _estimation(options: Namespace) -> dict[str, Any]:
    """The keywords of `decompose`."""
    lambdas = options.lambda_worker, options.lambda_firm
    if lambdas.count(None) == 1:
        raise InputError("Give both --lambda-worker and --lambda-firm, or neither to tune them.")
    penalties = None if None in lambdas else Penalties(*lambdas)
    methods = options.methods and ",".join(options.methods)
    given = _given(options, "sample", "tuning")
    given |= _common(options)
    return given | {"methods": methods, "penalties": penalties}
