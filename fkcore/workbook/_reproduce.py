"""Running many notebooks at once, and deciding where their results may go."""

import contextlib
import copy
import functools
import re
import signal
import tempfile
import threading
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from pathlib import Path
from typing import Any

import nbformat

from . import _gallery, _notebooks
from ._execute import Kernels, NotebookRun, execute
from ._files import UsageError, locked
from ._notebooks import Notebook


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
    out = (out or home / (_run_folder(requested, quick) if changed else "figures")).resolve()
    reserved = {(folder / "figures").resolve() for folder in (home, paths[0].parents[1])}
    if changed and any(out.is_relative_to(folder) for folder in reserved):
        raise UsageError("figures/ is for the default parameters; choose another --out")
    _gallery.check(out)
    # Beside its notebooks, the gallery links to them; anywhere else, to an executed copy.
    beside = out == (paths[0].parents[1] / "figures").resolve()

    print(f"Running {_count(len(notebooks), 'notebook')} of {paths[0].parent}")
    for name, text in dict(requested).items():
        value = next(changes[n.name].get(name) for n in notebooks if name in n.defaults)
        if isinstance(value, list | tuple) and re.search(r"\d,\d", text):  # 2,500 or 0,5
            print(f"Reading {name} {text} as {_count(len(value), 'value')}: {value}")
    print(f"Writing into {out}", flush=True)
    claims = passed = 0
    # At small sizes, drawing each figure a second time would be a quarter of the work.
    run = functools.partial(execute, timeout=timeout, pdf=not quick)
    with contextlib.closing(_outcomes(run, notebooks, changes, jobs)) as outcomes:
        for outcome in outcomes:
            with locked(out), _uninterrupted():
                refreshed = _refreshed(outcome) if refresh and not outcome.problems else {}
                folder = _deliver(outcome, out, beside, refreshed)
            _announce(outcome, folder)
            claims += len(outcome.claims)
            passed += sum(claim.passed for claim in outcome.claims)
            failed += [outcome.notebook.name] if outcome.problems else []
    gallery = f" Gallery: {out / 'README.md'}" if (out / "README.md").exists() else ""
    print(f"{passed} of {_count(claims, 'claim')} pass.{gallery}")
    if failed:
        print(f"FAILED: {', '.join(sorted(failed))}")
    return 1 if failed else 0


def _run_folder(requested: Sequence[tuple[str, str]], quick: bool) -> str:
    words = ["quick"] if quick else []
    words += [f"{name}={text}" for name, text in sorted(dict(requested).items())]
    return "runs/" + re.sub(r"[^\w.=,+-]+", "_", ",".join(words))[:100].rstrip(".")


def _outcomes(
    run: Callable[..., NotebookRun],
    notebooks: list[Notebook],
    changes: dict[str, dict[str, Any]],
    jobs: int,
) -> Generator[NotebookRun, None, None]:
    """Yield each notebook's outcome as it ends, while its staged files exist."""
    kernels = Kernels()
    with tempfile.TemporaryDirectory(prefix="fkcore-", ignore_cleanup_errors=True) as staging:
        pool = ThreadPoolExecutor(jobs)
        try:
            pending = {
                pool.submit(run, notebook, changes[notebook.name], Path(staging), kernels)
                for notebook in sorted(notebooks, key=lambda notebook: -notebook.seconds)
            }
            while pending:
                # Windows delivers Ctrl-C only between waits.
                done, pending = wait(pending, timeout=0.2, return_when="FIRST_COMPLETED")
                yield from (future.result() for future in done)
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


def _deliver(outcome: NotebookRun, out: Path, beside: bool, refreshed: dict[Path, bytes]) -> Path:
    """Move the results into `out`. A failure never replaces results that passed."""
    name = outcome.notebook.name
    earlier = [entry["passed"] for entry in _gallery.read_claims(out) if entry["notebook"] == name]
    protected = (out / name).exists() and all(earlier)
    aside = not outcome.finished or (bool(outcome.problems) and protected)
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
    _gallery.publish(out, outcome.folder, index, outcome.claims, refreshed)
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


def _announce(outcome: NotebookRun, folder: Path) -> None:
    made = [_count(len(outcome.claims), "claim")]
    made.append(_count(len(outcome.index.get("figures", [])), "figure"))
    verdict = "FAIL" if outcome.problems else "ok"
    lines = [f"{verdict:4}  {outcome.notebook.name:26} {outcome.seconds:5.1f} s  {', '.join(made)}"]
    lines += [f"  warning in {warning}" for warning in outcome.warnings]
    lines += [f"  {problem}" for problem in outcome.problems]
    if outcome.problems:
        lines.append(f"  This run's notebook and figures are in {folder}")
    print("\n".join(lines), flush=True)


def _count(number: int, noun: str) -> str:
    return f"{number} {noun}{'' if number == 1 else 's'}"
