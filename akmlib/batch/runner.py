"""Run one notebook through papermill, so that a failure says where and leaves nothing behind."""

import ast
import asyncio
import logging
import os
import re
import sys
from collections.abc import Mapping
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import nbformat
import papermill
from jupyter_client import AsyncKernelManager
from jupyter_client.kernelspec import KernelSpecManager
from nbclient.exceptions import DeadKernelError
from nbformat import NotebookNode
from papermill.translators import PythonTranslator

from akmlib.errors import InputError, NotebookError, TooLargeError
from akmlib.runtime.progress import TO_LOG, Log, is_watched

# These say where a notebook ran, not what it computed, so the executed copy leaves them out.
LOCAL_PARAMETERS = ("output_dir", "jobs", "scheduler")
INJECTED = "injected-parameters"
SETTLE = "__import__('importlib').import_module('akmlib.runtime.process').settle()"

# Papermill's log repeats what the exceptions below say.
logging.getLogger("papermill").addHandler(logging.NullHandler())


def read_notebook(path: Path) -> NotebookNode:
    """The notebook as its author wrote it: without the parameters of any earlier run."""
    try:
        notebook = nbformat.reads(path.read_text(encoding="utf-8"), as_version=4)
    except (OSError, ValueError, AttributeError, nbformat.ValidationError) as error:
        raise InputError(f"{path} is not a readable notebook. Restore or move it.") from error
    notebook.cells = [cell for cell in notebook.cells if not _tagged(cell, INJECTED)]
    return notebook


def default_parameters(path: Path) -> dict[str, Any]:
    """The plain values that the notebook's `parameters` cell assigns."""
    cells = [cell for cell in read_notebook(path).cells if _tagged(cell, "parameters")]
    try:
        return {
            ast.unparse(line.targets[0]): ast.literal_eval(line.value)
            for cell in cells
            for line in ast.parse(cell.source).body
            if isinstance(line, ast.Assign)
        }
    except (SyntaxError, ValueError) as error:
        raise InputError(
            f"The parameters cell of {path.name} holds more than plain values. "
            "Move what it computes to the next cell."
        ) from error


def run_notebook(path: Path, parameters: Mapping[str, Any]) -> NotebookNode:
    """The executed notebook, free of all that differs between two runs with the same results.

    It runs in the current folder, on this environment's Python, with its progress on standard
    error. An `InputError` in a cell is raised again here; any other failure is a `NotebookError`.
    """
    notebook, started = read_notebook(path), list[NotebookNode]()
    bar = is_watched() and {"desc": path.stem, "bar_format": "{l_bar}{bar:20}| {elapsed}"}
    log = Log(f"{path.stem}, cells", len(notebook.cells))

    def on_cell_start(cell: NotebookNode, **_: Any) -> None:
        if started and not bar and not _tagged(cell, INJECTED):
            log.step()
        started.append(cell)

    def failure(cause: str) -> NotebookError:
        number = sum(not _tagged(cell, INJECTED) for cell in started)
        first_line = started[-1].source.strip().partition("\n")[0]
        return NotebookError(f"{path.name} failed in cell {number} (`{first_line}`): {cause}")

    # Raising from the hook also catches sys.exit(0), which papermill takes for success.
    def on_cell_error(execute_reply: dict[str, Any], **_: Any) -> None:
        kind, message = execute_reply["content"]["ename"], execute_reply["content"]["evalue"]
        refused = kind in (InputError.__name__, TooLargeError.__name__)
        raise InputError(message) if refused else failure(f"{kind}: {message}")

    try:
        executed = papermill.execute_notebook(
            notebook,
            None,
            dict(parameters),
            kernel_name="python3",
            language="python",
            kernel_manager_class=_OwnKernel,
            progress_bar=bar,
            stderr_file=sys.stderr,
            on_cell_start=on_cell_start,
            on_cell_error=on_cell_error,
        )
    except DeadKernelError:
        raise failure("the kernel died. If memory ran out, try fewer --jobs.") from None
    return _cleaned(executed, parameters)


class _OwnKernel(AsyncKernelManager):
    """This environment's Python, whatever kernels or start-up files the user has."""

    async def start_kernel(self, **options: Any) -> None:  # type: ignore[override]
        self.kernel_spec_manager = KernelSpecManager(kernel_dirs=[])
        # A stray seaborn.py in the user's folder must not stand in for the library.
        options["extra_arguments"] += ["--ignore-cwd", "--log-level=ERROR"]
        options["extra_arguments"].append(f"--IPKernelApp.exec_lines={SETTLE}")
        options["env"] = os.environ | {"PYTHONSAFEPATH": "1", TO_LOG: "" if is_watched() else "1"}
        options["env"].setdefault("MALLOC_ARENA_MAX", "1")  # too late once it has its threads
        self._profile = TemporaryDirectory(ignore_cleanup_errors=True)
        options["env"]["IPYTHONDIR"] = self._profile.name
        for setting in ("MPLBACKEND", "PYTHONSTARTUP"):
            options["env"].pop(setting, None)
        await super().start_kernel(**options)

    async def shutdown_kernel(self, **_: Any) -> None:  # type: ignore[override]
        if isinstance(sys.exception(), KeyboardInterrupt):
            # Collect the tasks that still wait for the cell, or each prints a traceback at exit.
            waiting = asyncio.all_tasks() - {asyncio.current_task()}
            for task in waiting:
                task.cancel()
            await asyncio.gather(*waiting, return_exceptions=True)
            await super().shutdown_kernel(now=True)  # Compiled code hears no polite request.
        else:
            # Jupyter's own shutdown kills joblib's helpers first, which leaks their semaphores.
            client = self.client()
            client.execute("get_ipython().ask_exit()", silent=True)
            await self.finish_shutdown(waittime=30)
            client.stop_channels()
        self._profile.cleanup()


def _cleaned(notebook: NotebookNode, parameters: Mapping[str, Any]) -> NotebookNode:
    shown = {name: value for name, value in parameters.items() if name not in LOCAL_PARAMETERS}
    notebook.cells = [cell for cell in notebook.cells if shown or not _tagged(cell, INJECTED)]
    del notebook.metadata["papermill"]
    notebook.metadata["language_info"] = {"name": "python", "pygments_lexer": "ipython3"}
    for number, cell in enumerate(notebook.cells, 1):
        cell.id = f"cell-{number}"
        cell.metadata = {
            key: value
            for key, value in cell.metadata.items()
            if value and key not in ("papermill", "execution")
        }
        if _tagged(cell, "hide-input") and not _tagged(cell, "parameters"):
            cell.metadata["jupyter"] = {"source_hidden": True}  # JupyterLab's way to fold it
        if _tagged(cell, INJECTED):
            cell.source = PythonTranslator.codify(shown, "Parameters of this run").strip()
    for count, cell in enumerate((c for c in notebook.cells if c.cell_type == "code"), 1):
        cell.execution_count, cell.outputs = count, _cleaned_outputs(cell.outputs, count)
    return notebook


def _cleaned_outputs(outputs: list[NotebookNode], count: int) -> list[NotebookNode]:
    kept: list[NotebookNode] = []
    for output in outputs:
        if "execution_count" in output:
            output.execution_count = count
        if text := output.get("data", {}).get("text/plain"):
            output.data["text/plain"] = re.sub(r" at 0x[0-9a-fA-F]+>", ">", text)
        # Printed text arrives in pieces that depend on timing.
        if kept and output.get("name") == kept[-1].get("name") == "stdout":
            kept[-1].text += output.text
        elif output.get("name") != "stderr":
            kept.append(output)
    return kept


def _tagged(cell: NotebookNode, tag: str) -> bool:
    return tag in cell.metadata.get("tags", [])
