"""``--sweep``: one notebook at several values of a parameter, and its claims side by side."""

import math
import textwrap
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from . import _notebooks, _text
from ._claims import Claim
from ._execute import NotebookRun
from ._files import UsageError, write_all
from ._notebooks import Notebook
from ._reproduce import NotebookJob, check_folder, folder_name, run_jobs

_COLUMNS = ("claim", "value", "std_error", "reference", "verdict", "remark")
_PANELS_IN_A_ROW = 4

Rows = list[tuple[Any, Claim]]  # a value of the parameter, and a claim at that value


def sweep(
    paths: Sequence[Path],
    home: Path,
    swept: Sequence[str],
    *,
    out: Path | None,
    requested: Sequence[tuple[str, str]],
    quick: bool,
    jobs: int,
    timeout: int,
) -> int:
    """Run the notebook for each value in `swept`, which starts with the parameter's name."""
    name, *texts = swept
    if name in dict(requested):
        raise UsageError(f"{name} is given by both -p and --sweep; drop the -p")
    notebook = _the_notebook(paths, name)
    label = folder_name([*requested, (name, "_".join(texts))], quick)
    out = (out or home / "runs" / f"sweep_{notebook.name[:2]}_{label}").resolve()
    check_folder(out, home, notebook, changed=True)
    planned: list[NotebookJob] = []
    for text in texts:
        [changed] = _notebooks.changes([notebook], [*requested, (name, text)], quick).values()
        if all(job.changed != changed for job in planned):
            folder = out / folder_name([(name, text)], quick=False)
            if any(job.out.name.lower() == folder.name.lower() for job in planned):
                folder = folder.with_name(f"{folder.name}_{len(planned) + 1}")
            check_folder(folder, home, notebook, changed=True)
            planned.append(NotebookJob(notebook, changed, folder, f"{name} = {text}"))

    print(f"Running {notebook.name} at {len(planned)} values of {name}")
    print(f"Writing into {out}", flush=True)
    ended: dict[str, NotebookRun] = {}
    try:
        for job, outcome in run_jobs(planned, quick=quick, workers=jobs, timeout=timeout):
            ended[job.label] = outcome
    finally:  # after Ctrl-C too, the values that finished are in the table
        finished = [ended[job.label] for job in planned if job.label in ended]
        rows = [(r.parameters[name], claim) for r in finished if r.finished for claim in r.claims]
        if rows:
            _write(out, name, rows)
            print(f"Table: {out / 'sweep.csv'}\nPlots: {out / 'sweep.png'}")
    if failed := [job.label for job in planned if ended[job.label].problems]:
        print(f"FAILED: {'; '.join(failed)}")
    if not all(outcome.finished for outcome in ended.values()):
        print("A run that did not finish has no rows in the table.")
    return 1 if failed else 0


def _the_notebook(paths: Sequence[Path], name: str) -> Notebook:
    notebooks = [_notebooks.load(path) for path in paths]
    _notebooks.check_names(notebooks, [name])
    if len(notebooks) > 1:
        having = ", ".join(each.name[:2] for each in notebooks if name in each.defaults)
        raise UsageError(f"name one notebook before --sweep. These have {name}: {having}")
    return notebooks[0]


def _write(out: Path, name: str, rows: Rows) -> None:
    from . import _display

    header = [
        name,
        *(f"{column} of the claim" if column == name else column for column in _COLUMNS),
    ]
    entries = [
        (value, c.name, c.value, c.std_error, c.reference, c.verdict, c.caveat) for value, c in rows
    ]
    cells = [["" if entry is None else str(entry) for entry in row] for row in entries]
    write_all({out / "sweep.csv": _text.csv_table(header, cells).encode("utf-8")})
    write_all({out / "sweep.png": _display.png_bytes(_figure(name, rows))})


def _figure(name: str, rows: Rows) -> Any:
    """A panel for each claim. Values that are not numbers stand in the order given."""
    import matplotlib.pyplot as plt

    from .. import plots

    numeric = all(type(value) in (int, float) for value, _ in rows)
    labels = list(dict.fromkeys(str(value) for value, _ in rows))
    by_claim: dict[str, list[tuple[float, Claim]]] = {}
    for value, claim in rows:
        place = value if numeric else labels.index(str(value))
        by_claim.setdefault(claim.name, []).append((place, claim))
    plt.switch_backend("agg")
    columns = min(len(by_claim), _PANELS_IN_A_ROW)
    size = (max(3.2 * columns, 7), 2.6 * math.ceil(len(by_claim) / columns) + 0.4)
    figure, _ = plots.panels(len(by_claim), columns=columns, figsize=size)
    handles: dict[str, Any] = {}
    for ax, (title, points) in zip(figure.axes, by_claim.items(), strict=True):
        _draw(ax, sorted(points, key=lambda point: point[0]))
        ax.set_title(textwrap.fill(title, 38), fontsize=9, parse_math=False)
        ax.set_xlabel(name)
        if not numeric:
            ax.set_xticks(range(len(labels)), labels, parse_math=False)
        elif _spans_decades([value for value, _ in rows]):
            ax.set_xscale("log")
        handles |= {text: line for line, text in zip(*ax.get_legend_handles_labels(), strict=True)}
    figure.legend(handles=handles.values(), loc="outside upper center", ncols=2 * min(columns, 2))
    plt.close(figure)
    return figure


def _draw(ax: Any, points: list[tuple[float, Claim]]) -> None:
    references = [claim.reference for _, claim in points]
    ax.plot([x for x, _ in points], references, "k_-", lw=1, label="reference, or bound")
    for verdict, color, label in [
        ("pass", "C0", "ours ± 2 standard errors"),
        ("FAIL", "C3", "fails"),
        ("does not apply", "C7", "does not apply"),
    ]:
        shown = [
            (x, claim.value, 2 * (claim.std_error or 0))
            for x, claim in points
            if claim.verdict == verdict and claim.value is not None
        ]
        if shown:
            ax.errorbar(*zip(*shown, strict=True), fmt="o", color=color, capsize=2, label=label)
    if _spans_decades(references + [c.value for _, c in points if c.value is not None]):
        ax.set_yscale("log")


def _spans_decades(values: list[float]) -> bool:
    return 0 < 30 * min(values) < max(values)
