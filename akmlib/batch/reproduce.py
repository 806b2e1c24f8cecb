"""Run the compendium's notebooks in batch: which ones, with what parameters, and into where."""

import ast
import difflib
import hashlib
import re
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import nbformat

from akmlib.batch.runner import INJECTED, default_parameters, read_notebook, run_notebook
from akmlib.batch.webpage import to_html
from akmlib.errors import InputError
from akmlib.runtime.parallel import compute_on
from akmlib.runtime.staging import Destination, files_in, require_writable, staged

# A wheel carries the notebooks inside the package; a checkout has them beside it.
_PACKAGE = Path(__file__).resolve().parents[1]
NOTEBOOKS = (_PACKAGE if (_PACKAGE / "notebooks").is_dir() else _PACKAGE.parent) / "notebooks"


def reproduce(
    numbers: Sequence[int | str] = (),
    *,
    profile: str = "full",
    out: Path | str | None = None,
    parameters: Mapping[str, str] | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
) -> Path:
    """Run the notebooks with these numbers (none: all), and return the folder of their results.

    `parameters` holds text, as typed; each value takes the type of the notebook's default. All
    options are checked before the first notebook starts, and a notebook's files replace older
    ones only once it has run to its end.
    """
    if profile not in ("full", "quick"):
        raise InputError(f"There is no profile {profile!r}. Choose full or quick.")
    typed = dict(parameters or {})
    defaults = {path: default_parameters(path) for path in find_notebooks(numbers)}
    _check_names(typed, scheduler, {name for names in defaults.values() for name in names})
    runs = {path: _values(path, defaults[path], profile, typed) for path in defaults}
    folder = _destination(out, profile, bool(typed))
    with compute_on(-1 if jobs is None else jobs, scheduler):
        pass  # A wrong address should fail now, not three notebooks later.
    require_writable(folder)

    for path, values in runs.items():
        print(f"Running {path.stem}.", file=sys.stderr)
        with _staged(folder) as stage:
            local = {"output_dir": str(stage), "jobs": jobs, "scheduler": scheduler}
            values |= {
                key: value for key, value in local.items() if value and key in defaults[path]
            }
            _write(run_notebook(path, values), path.name, stage, folder)
    print(f"The results are in {folder.resolve()}; start with html/.", file=sys.stderr)
    return folder


def find_notebooks(numbers: Sequence[int | str] = ()) -> list[Path]:
    """The notebooks with these numbers, such as 3 or "03", in order; all of them for none."""
    # The pattern passes over the copies that JupyterLab makes, such as 07_your_data-Copy1.
    paths = [p for p in sorted(NOTEBOOKS.glob("*.ipynb")) if re.fullmatch(r"\d\d_\w+", p.stem)]
    wanted = {str(number).zfill(2) for number in numbers}
    if unknown := wanted - {path.name[:2] for path in paths}:
        raise InputError(
            f"There is no notebook {min(unknown)}. Give the number of one of: "
            f"{', '.join(path.stem for path in paths)}."
        )
    return [path for path in paths if not wanted or path.name[:2] in wanted]


def _check_names(typed: Mapping[str, str], scheduler: str | None, known: set[str]) -> None:
    if "output_dir" in typed:
        raise InputError("The parameter output_dir is set for you. Choose the folder with --out.")
    if scheduler and "scheduler" not in known:
        raise InputError("No chosen notebook has work for a cluster. Leave out --scheduler.")
    for name in typed:
        if name not in known:
            nearest = difflib.get_close_matches(name, known, n=1)
            raise InputError(
                f"No chosen notebook has the parameter {name!r}. "
                + (f"Did you mean {nearest[0]!r}? " if nearest else "")
                + f"They have: {', '.join(sorted(known - {'output_dir'}))}."
            )


def _values(
    path: Path, defaults: Mapping[str, Any], profile: str, typed: Mapping[str, str]
) -> dict[str, Any]:
    """The profile's values for one notebook, overridden by those typed that it has."""
    values = dict(read_notebook(path).metadata.get("akmlib", {}).get(profile, {}))
    for name in filter(defaults.__contains__, typed):
        try:
            values[name] = _like(defaults[name], str(typed[name]))
        except (ValueError, KeyError, SyntaxError):
            raise InputError(
                f"The parameter {name} of {path.stem} cannot be {typed[name]!r}. "
                f"Give a value of the same kind as its default, {defaults[name]!r}."
            ) from None
    return values


def _like(default: Any, text: str) -> Any:
    """`text` as a value of the default's type. It is never run as code."""
    match default:
        case bool():
            return {"true": True, "false": False}[text.lower()]
        case str() | int() | float():
            return type(default)(text)
        case [first, *_]:  # 1,2 or [1, 2]
            items = [item.strip(" '\"") for item in text.strip("[]() ").split(",") if item.strip()]
            return [_like(first, item) for item in items]
        case None:  # which has no type, so the text shows it, and the library checks it
            words = {"true": True, "false": False, "none": None}
            with suppress(ValueError, TypeError, SyntaxError):
                return words[text.lower()] if text.lower() in words else ast.literal_eval(text)
            return text
        case _:
            return ast.literal_eval(text)


def _destination(out: Path | str | None, profile: str, has_parameters: bool) -> Path:
    """Only the full profile at its defaults may replace the results that a checkout holds."""
    if profile == "full" and not has_parameters:
        return Path(out or ".")
    folder = Path(out or Path("build", "quick" if profile == "quick" else "custom"))
    if _is_checkout(folder):
        raise InputError(
            "A quick or parameterised run would overwrite the committed results of a checkout. "
            "Choose another folder with --out, or leave it out."
        )
    return folder


def _is_checkout(folder: Path) -> bool:
    has_sources = (folder / "akmlib/batch/reproduce.py").exists()
    return has_sources or (folder / "notebooks").resolve() == NOTEBOOKS


@contextmanager
def _staged(folder: Path) -> Iterator[Path]:
    """A stage for one notebook's files, of which none replaces a file of the user's."""
    if _is_checkout(folder):  # Its results are there to be refreshed, and git keeps the old ones.
        with staged(folder) as stage:
            yield stage
        return
    results = Destination(folder, ())
    with results.staged() as stage:
        yield stage
        for name in results.foreign(n for n in files_in(stage) if not n.endswith(".ipynb")):
            beside = Path(name).with_stem(f"{Path(name).stem}_akmlib").as_posix()
            if results.foreign([beside]):
                raise InputError(f"{folder / name} and {beside} are yours. Choose another --out.")
            (stage / name).rename(stage / beside)
            print(f"{folder / name} is yours, so it is kept. See {beside}.", file=sys.stderr)


def _write(executed: nbformat.NotebookNode, name: str, stage: Path, folder: Path) -> None:
    """Stage the page and the executed notebook, unless that would replace somebody's edits."""
    stem, fingerprint = Path(name).stem, _fingerprint(executed)
    executed.metadata.setdefault("akmlib", {})["fingerprint"] = fingerprint
    texts = {f"html/{stem}.html": to_html(executed, stem)}
    if _edited(target := folder / "notebooks" / name, fingerprint):
        print(f"{target} has your edits, so it is kept. This run is in html/.", file=sys.stderr)
    else:
        texts[f"notebooks/{name}"] = nbformat.writes(executed) + "\n"
    for relative, text in texts.items():
        (stage / relative).parent.mkdir(exist_ok=True)
        (stage / relative).write_text(text, encoding="utf-8", newline="\n")


def _edited(path: Path, just_run: str) -> bool:
    """Whether the cells at `path` are neither those just run nor those an earlier run left."""
    if not path.exists():
        return False
    notebook = read_notebook(path)
    earlier_run = notebook.metadata.get("akmlib", {}).get("fingerprint")
    return _fingerprint(notebook) not in (just_run, earlier_run)


def _fingerprint(notebook: nbformat.NotebookNode) -> str:
    written = [c.source for c in notebook.cells if INJECTED not in c.metadata.get("tags", [])]
    return hashlib.sha256("\0".join(written).encode()).hexdigest()[:16]
