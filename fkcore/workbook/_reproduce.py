"""Running many notebooks at once, and deciding where their results may go."""

import contextlib
import copy
import functools
import itertools
import re
import signal
import tempfile
import threading
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import nbformat

from . import _claims, _gallery, _notebooks
from ._execute import Kernels, NotebookRun, execute
from ._files import UsageError, locked
from ._notebooks import Notebook


@dataclass(frozen=True, eq=False)
class NotebookJob:
    """One run of a notebook: its changed parameters, its folder, and its name when printed."""

    notebook: Notebook
    changed: dict[str, Any]
    out: Path
    label: str


def reproduce(
    paths: Sequence[Path],
    home: Path,
    *,
    out: Path | None,
    requested: Sequence[tuple[str, str]],
    quick: bool,
    refresh: bool,
    jobs: int,
    timeout: int,
) -> int:
    """Run the notebooks into `out`, by default under `home`, and return the exit status."""
    notebooks, failed = [], []
    for path in paths:
        try:
            notebooks.append(_notebooks.load(path))
        except UsageError as error:
            print(f"FAIL  {path.stem}\n  {error}")
            failed.append(path.stem)
    if not notebooks:
        return 1
    changes = _notebooks.changes(notebooks, requested, quick)
    changed = quick or any(changes.values())
    if refresh and changed:
        raise UsageError("--refresh stores the outputs at default parameters; drop -p and --quick")
    usual = f"runs/{folder_name(requested, quick)}" if changed else "figures"
    out = (out or home / usual).resolve()
    check_folder(out, home, notebooks[0], changed)

    print(f"Running {_count(len(notebooks), 'notebook')} of {paths[0].parent}")
    for name, text in dict(requested).items():
        value = next(changes[n.name].get(name) for n in notebooks if name in n.defaults)
        if isinstance(value, list | tuple) and re.search(r"\d,\d", text):  # 2,500 or 0,5
            print(f"Reading {name} {text} as {_count(len(value), 'value')}: {value}")
    print(f"Writing into {out}", flush=True)
    planned = [NotebookJob(each, changes[each.name], out, each.name) for each in notebooks]
    claims = []
    for job, outcome in run_jobs(
        planned, quick=quick, workers=jobs, timeout=timeout, refresh=refresh
    ):
        claims += outcome.claims
        failed += [job.label] if outcome.problems else []
    gallery = f" Gallery: {out / 'README.md'}" if (out / "README.md").exists() else ""
    print(f"{_claims.count(claims)}{gallery}")
    if failed:
        print(f"FAILED: {', '.join(sorted(failed))}")
    return 1 if failed else 0


def folder_name(requested: Sequence[tuple[str, str]], quick: bool) -> str:
    words = ["quick"] if quick else []
    words += [f"{name}={text}" for name, text in sorted(dict(requested).items())]
    return re.sub(r"[^\w.=,+-]+", "_", ",".join(words))[:100].rstrip(".")


def check_folder(out: Path, home: Path, notebook: Notebook, changed: bool) -> None:
    """Refuse, before anything runs, a folder that may not take these results."""
    reserved = {(folder / "figures").resolve() for folder in (home, notebook.path.parents[1])}
    if changed and any(out.is_relative_to(folder) for folder in reserved):
        raise UsageError("figures/ is for the default parameters; choose another --out")
    _gallery.check(out)


def run_jobs(
    jobs: Sequence[NotebookJob], *, quick: bool, workers: int, timeout: int, refresh: bool = False
) -> Iterator[tuple[NotebookJob, NotebookRun]]:
    """Yield each job as it ends, once its results are in place and announced."""
    # At small sizes, drawing each figure a second time would be a quarter of the work.
    run = functools.partial(execute, timeout=timeout, pdf=not quick)
    with contextlib.closing(_outcomes(run, jobs, workers)) as outcomes:
        for job, outcome in outcomes:
            with locked(job.out), _uninterrupted():
                refreshed = _refreshed(outcome) if refresh and not outcome.problems else {}
                folder = _deliver(outcome, job.out, refreshed)
            _announce(job.label, outcome, folder)
            yield job, outcome


def _outcomes(
    run: Callable[..., NotebookRun], jobs: Sequence[NotebookJob], workers: int
) -> Generator[tuple[NotebookJob, NotebookRun], None, None]:
    """Yield each job's outcome as it ends, while its staged files exist."""
    kernels = Kernels()
    with tempfile.TemporaryDirectory(prefix="fkcore-", ignore_cleanup_errors=True) as staging:
        pool = ThreadPoolExecutor(workers)
        try:
            longest_first = sorted(jobs, key=lambda job: -job.notebook.seconds)
            pending = {
                pool.submit(run, job.notebook, job.changed, Path(staging, str(k)), kernels): job
                for k, job in enumerate(longest_first)
            }
            while pending:
                # Windows delivers Ctrl-C only between waits.
                for future in wait(pending, timeout=0.2, return_when="FIRST_COMPLETED").done:
                    yield pending.pop(future), future.result()
        finally:
            with _uninterrupted():
                pool.shutdown(wait=False, cancel_futures=True)
                kernels.stop()
                pool.shutdown()


@contextlib.contextmanager
def _uninterrupted() -> Iterator[None]:
    """Hold back Ctrl-C until the block ends, so that no folder is left half updated."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    received: list[int] = []
    handlers = {
        number: signal.signal(number, lambda number, frame: received.append(number))
        for number in (signal.SIGINT, signal.SIGTERM)
    }
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
    if received:
        raise KeyboardInterrupt


def _refreshed(outcome: NotebookRun) -> dict[Path, bytes]:
    """The notebook's own file with the new outputs, unless they may not be stored."""
    path = outcome.notebook.path
    if outcome.warnings:
        outcome.problems.append(
            "not refreshed: a raw warning holds this machine's paths; remove its cause, "
            "or wrap the call in `with report.expect_warnings():`"
        )
    elif _notebooks.read(path) != outcome.notebook.content:
        outcome.problems.append("not refreshed: the file was edited while it ran")
    else:
        return {path: _notebooks.as_bytes(outcome.executed)}
    return {}


def _deliver(outcome: NotebookRun, out: Path, refreshed: dict[Path, bytes]) -> Path:
    """Move the results into `out`. A failure never replaces results that passed."""
    name = outcome.notebook.name
    earlier = [entry["passed"] for entry in _gallery.read_claims(out) if entry["notebook"] == name]
    protected = (out / name).exists() and all(earlier)
    aside = not outcome.finished or (bool(outcome.problems) and protected)
    # Beside its notebooks, the gallery links to them; anywhere else, to an executed copy.
    beside = out == (outcome.notebook.path.parents[1] / "figures").resolve()
    link = f"../notebooks/{name}.ipynb"
    if aside or not beside:
        link = f"{name}/{name}.ipynb"
        _notebooks.write(outcome.folder / f"{name}.ipynb", _as_run(outcome))
    if aside:
        return _gallery.set_aside(out, outcome.folder)
    index = {
        "title": outcome.notebook.title,
        "source": outcome.notebook.source,
        "notebook": link,
        "changed": {key: repr(value) for key, value in outcome.changed.items()},
        **outcome.index,
    }
    _gallery.publish(out, outcome.folder, index, outcome.claims, refreshed, outcome.parameters)
    _gallery.clear_failure(out, name)
    return out / name


def _as_run(outcome: NotebookRun) -> Any:
    """The executed notebook, with the changed parameters in a cell after the defaults."""
    content = copy.deepcopy(outcome.executed)
    if outcome.changed:
        source = "\n".join(f"{name} = {value!r}" for name, value in outcome.changed.items())
        cell = nbformat.v4.new_code_cell(source, metadata={"tags": ["injected-parameters"]})
        cell.id = "injected-parameters"
        if content.nbformat_minor < 5:
            del cell["id"]
        tags = [_notebooks.tagged(each, "parameters") for each in content.cells]
        content.cells.insert(tags.index(True) + 1, cell)
    return content


def _announce(label: str, outcome: NotebookRun, folder: Path) -> None:
    made = [_count(len(outcome.claims), "claim")]
    made.append(_count(len(outcome.index.get("figures", [])), "figure"))
    verdict = "FAIL" if outcome.problems else "ok"
    lines = [f"{verdict:4}  {label:26} {outcome.seconds:5.1f} s  {', '.join(made)}"]
    for why, claims in itertools.groupby(
        (claim for claim in outcome.claims if not claim.applies), lambda claim: claim.caveat
    ):
        lines.append(f"  does not apply ({_count(len(list(claims)), 'claim')}): {why}")
    lines += [f"  warning in {warning}" for warning in outcome.warnings]
    lines += [f"  {problem}" for problem in outcome.problems]
    if outcome.problems:
        lines.append(f"  This run's notebook and figures are in {folder}")
    print("\n".join(lines), flush=True)


def _count(number: int, noun: str) -> str:
    return f"{number} {noun}{'' if number == 1 else 's'}"
