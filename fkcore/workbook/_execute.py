"""Running one notebook through papermill, in this interpreter, into a staging folder."""

import asyncio
import contextlib
import copy
import json
import logging
import re
import subprocess
import sys
import threading
import time
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import papermill
import psutil
from jupyter_client.kernelspec import KernelSpec
from jupyter_client.manager import AsyncKernelManager
from jupyter_core.utils import ensure_event_loop
from nbclient.exceptions import CellTimeoutError, DeadKernelError
from papermill.translators import PythonTranslator, papermill_translators

from . import _notebooks
from ._claims import Claim
from ._files import INDEX, RUN_VARIABLE, read_json
from ._notebooks import Notebook
from ._saving import WIDGET_VIEW
from ._tools import batch_environment

_KERNEL = "fkcore"
# At its usual pace, the garbage collector takes a tenth of a short notebook's time.
_LAUNCH = """\
import gc
gc.set_threshold(50_000)
from ipykernel.kernelapp import launch_new_instance
launch_new_instance()
"""


class _Literals(PythonTranslator):
    """Injects values as Python writes them; papermill's own would turn a tuple into a string."""

    @classmethod
    def codify(cls, parameters: dict[str, Any], comment: str = "Parameters") -> str:
        return "\n".join(f"{name} = {value!r}" for name, value in parameters.items())


papermill_translators.register(_KERNEL, _Literals)
# Failures are reported from the outcome, once.
logging.getLogger("papermill").setLevel(logging.CRITICAL + 1)


@dataclass
class NotebookRun:
    """What one run of a notebook left in its staging folder."""

    notebook: Notebook
    changed: dict[str, Any]
    folder: Path
    executed: Any = None  # a copy of the notebook with the new outputs
    finished: bool = False
    claims: list[Claim] = field(default_factory=list)
    index: dict[str, Any] = field(default_factory=dict)
    problems: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    seconds: float = 0.0

    @property
    def parameters(self) -> dict[str, Any]:
        return self.notebook.defaults | self.changed


class Kernels:
    """The kernels of one command, so that Ctrl-C can end them all."""

    def __init__(self) -> None:
        self._processes: list[psutil.Process] = []
        self._stopped = threading.Event()

    def stop(self) -> None:
        """Kill every kernel, and any that starts later."""
        self._stopped.set()
        for process in self._processes:
            with contextlib.suppress(psutil.Error):
                for victim in [*process.children(recursive=True), process]:
                    victim.kill()

    def manager(self, folder: Path, environment: dict[str, str]) -> type[AsyncKernelManager]:
        """A manager that starts this very interpreter, whatever kernels the user has installed."""
        kernels = self
        command = [sys.executable, "-c", _LAUNCH, "-f", "{connection_file}"]
        spec = KernelSpec(argv=command, language="python", display_name=_KERNEL)

        class Manager(AsyncKernelManager):
            @property
            def kernel_spec(self) -> KernelSpec:
                return spec

            async def start_kernel(self, **options: Any) -> None:  # type: ignore[override]
                quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
                await super().start_kernel(**options, **quiet, cwd=str(folder), env=environment)
                kernels._processes.append(psutil.Process(self.provisioner.pid))  # type: ignore[union-attr]
                if kernels._stopped.is_set():
                    kernels.stop()

        return Manager


def execute(
    notebook: Notebook,
    changed: dict[str, Any],
    staging: Path,
    kernels: Kernels,
    *,
    timeout: int,
    pdf: bool,
) -> NotebookRun:
    """Run the notebook. Whatever goes wrong in it ends up in the outcome's `problems`."""
    start = time.perf_counter()
    outcome = NotebookRun(notebook, changed, staging / notebook.name)
    outcome.folder.mkdir(parents=True)
    environment = batch_environment(staging / f"{notebook.name}.ipython")
    run = {"notebook": notebook.name, "changed": list(changed), "pdf": pdf}
    environment[RUN_VARIABLE] = json.dumps(run)
    started: dict[int, Any] = {}  # papermill hands back nothing when a kernel dies

    def note_start(cell: Any, cell_index: int) -> None:
        if not _notebooks.tagged(cell, "injected-parameters"):
            started[cell.metadata["fkcore_position"]] = cell

    outcome.executed = _blank(notebook.content)
    runnable = copy.deepcopy(outcome.executed)
    for position, cell in enumerate(runnable.cells):
        cell.metadata["fkcore_position"] = position
    cause = None
    loop = ensure_event_loop()  # nbclient will use this one, and would leave it open
    try:
        papermill.execute_notebook(
            runnable,
            None,
            parameters={**changed, "output_dir": str(outcome.folder)},
            kernel_name=_KERNEL,
            language="python",
            progress_bar=False,
            execution_timeout=timeout,
            start_timeout=300,
            kernel_manager_class=kernels.manager(notebook.path.parent, environment),
            shutdown_kernel="immediate",
            store_widget_state=False,
            record_timing=False,
            on_cell_start=note_start,
        )
    except papermill.PapermillExecutionError:
        pass  # the cell's own outputs tell it
    except CellTimeoutError:
        cause = f"still running after {timeout} s; allow more with --timeout"
    except DeadKernelError:
        cause = "the kernel died, as it does when memory runs out"
    except RuntimeError as error:
        cause = f"the kernel failed: {error}"
    finally:
        for task in asyncio.all_tasks(loop):  # what still listens to a dead kernel
            task.cancel()
        loop.run_until_complete(asyncio.sleep(0))
        loop.close()
    _collect(outcome, started, cause)
    outcome.seconds = time.perf_counter() - start
    return outcome


def _blank(content: Any) -> Any:
    """The notebook without what an earlier run, by any tool, left in it."""
    blank = copy.deepcopy(content)
    blank.cells = [c for c in blank.cells if not _notebooks.tagged(c, "injected-parameters")]
    for key in ("widgets", "papermill"):
        blank.metadata.pop(key, None)
    for cell in blank.cells:
        for key in ("execution", "papermill"):
            cell.metadata.pop(key, None)
        if cell.cell_type == "code":
            cell.outputs, cell.execution_count = [], None
    return blank


def _collect(outcome: NotebookRun, started: dict[int, Any], cause: str | None) -> None:
    """Copy the outputs, numbered as if nothing had been injected, and find what failed."""
    cells = outcome.executed.cells
    code = [i for i, cell in enumerate(cells) if cell.cell_type == "code" and cell.source.strip()]
    places = {}
    place = "before the first cell"
    for count, position in enumerate((i for i in code if i in started), start=1):
        cell, ran = cells[position], started[position]
        place = f"cell [{count}] ({cell.source.strip().splitlines()[0][:60]})"
        places[ran.execution_count] = place
        cell.execution_count, cell.outputs = count, _stable(ran.outputs, count)
        for output in cell.outputs:
            if output.output_type == "error":
                cause = f"{output.ename}: {output.evalue}{_failing_line(output.traceback)}"
            elif output.get("name") == "stderr":
                outcome.warnings.append(f"{place}: {output.text.strip().splitlines()[0]}")
    if cause is None and not started.keys() >= set(code):
        cause = "the notebook stopped here"
    outcome.finished = cause is None
    if cause is not None:
        outcome.problems.append(f"{place}: {cause}")
    if (outcome.folder / INDEX).is_file():
        outcome.index = read_json(outcome.folder / INDEX)
    for entry in outcome.index.pop("claims", []):
        place = places.get(entry.pop("execution_count", None), "a cell")
        outcome.claims.append(claim := Claim(**entry))
        if not claim.passed:
            outcome.problems.append(
                f"{place}: claim {claim.name!r} failed: "
                f"ours {claim.value_text}, reference {claim.reference_text}"
            )


def _stable(outputs: list[Any], count: int) -> list[Any]:
    """Outputs without the accidents of a run: how printing was cut up, and widgets' random ids."""
    kept: list[Any] = []
    for output in outputs:
        if output.output_type == "stream" and kept and kept[-1].get("name") == output.name:
            kept[-1].text += output.text
            continue
        if "execution_count" in output:
            output.execution_count = count
        output.get("data", {}).pop(WIDGET_VIEW, None)
        kept.append(output)
    return [output for output in kept if output.get("name") != "stderr" or output.text.strip()]


def _failing_line(traceback: list[str]) -> str:
    plain = re.sub(r"\x1b\[[0-9;]*m", "", "\n".join(traceback))
    arrow = re.search(r"^-*> *(\d+) +(.*)$", plain, re.MULTILINE)
    return f"\n    at line {arrow[1]}: {arrow[2]}" if arrow else ""
