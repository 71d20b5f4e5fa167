"""`Report`: how a notebook shows and saves its figures, tables and claims."""

import contextlib
import dataclasses
import json
import math
import numbers
import os
import re
import warnings
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from IPython import get_ipython
from matplotlib.animation import Animation
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from .._engine.results.pooling import from_logs, from_samples
from .._engine.running.progress import someone_is_watching
from . import _claims, _display, _text
from ._files import INDEX, RUN_VARIABLE, json_text, write_text


class Report:
    """Shows a notebook's figures, tables and claims, and saves them if given a folder.

    Names and captions are plain text, in which only ``$mathematics$`` and code between backticks
    are interpreted.

    Parameters
    ----------
    output_dir : path or None
        Folder for the files. None writes nothing.

    Examples
    --------
    >>> from fkcore.workbook import Report
    >>> report = Report()
    >>> report.claim("pi", 3.139, 3.14159265, std_error=0.002, paper=3.14)
    >>> report.claims()
    Claim  Paper (quoted)  Reference  Ours           Verdict  The paper
    pi     3.14            3.1416     3.139 ± 0.002  pass     agrees
    1 of 1 claims pass.
    """

    def __init__(self, output_dir: str | os.PathLike[str] | None = None) -> None:
        self._folder = None if output_dir is None else Path(output_dir)
        self._run = json.loads(os.environ.get(RUN_VARIABLE, "{}"))
        self._entries: dict[str, dict[str, Any]] = {"figures": {}, "tables": {}, "claims": {}}
        self._claimed: dict[str, _claims.Claim] = {}
        self._out_of_range = ""  # why the claims being made do not apply
        if self._folder is not None:
            self._folder.mkdir(parents=True, exist_ok=True)

    def figure(self, figure: Figure | Animation, name: str, caption: str) -> None:
        """Show `figure` above its caption, close it, and save it as NAME.png and NAME.pdf.

        A matplotlib Animation is shown and saved as NAME.gif, which loops at the animation's own
        interval. The PNG and the PDF then hold its last frame.
        """
        # A GIF goes as a PNG too. Browsers know it by its bytes, whereas image/gif is not shown
        # by every notebook viewer, and nbval would compare it byte for byte.
        picture = _display.picture(self._save(figure, name, caption))
        _display.show(f"<{name}>", picture, {"name": name, "caption": caption})
        _display.show(caption, {"text/markdown": _text.escape(caption)})

    def _save(self, figure: Figure | Animation, name: str, caption: str) -> bytes:
        """Close the figure, write its files, and return the picture to show."""
        if not isinstance(figure, Figure | Animation):
            kind = type(figure).__name__
            raise TypeError(f"figure: expected a matplotlib Figure or Animation, got {kind}")
        _check_file_name(name, "figure")
        if isinstance(figure, Animation):
            figure, png, shown = _display.animation_bytes(figure)
            plt.close(figure)
            if self._folder is not None:
                (self._folder / f"{name}.gif").write_bytes(shown)
        else:
            plt.close(figure)
            png = shown = _display.png_bytes(figure)
        if self._folder is not None:
            (self._folder / f"{name}.png").write_bytes(png)
        if self._folder is not None and self._run.get("pdf", True):
            (self._folder / f"{name}.pdf").write_bytes(_display.pdf_bytes(figure))
        self._record("figures", name, {"name": name, "caption": caption})
        return shown

    def table(self, columns: Mapping[str, Any], name: str, caption: str) -> None:
        """Show a table under its caption, and save it as NAME.csv and NAME.md.

        `columns` maps each heading to a list, an array or a vector Estimate. An entry is text,
        None, an integer, a float (shown to four digits) or an Estimate (shown with its standard
        error, which has a column of its own in the CSV file).
        """
        _check_file_name(name, "table")
        entries = {str(heading): _entries(column) for heading, column in columns.items()}
        lengths = {heading: len(column) for heading, column in entries.items()}
        if len(set(lengths.values())) != 1:
            raise ValueError(f"table {name!r}: needs columns of one length, got {lengths}")
        rows = [[_cell(entry) for entry in row] for row in zip(*entries.values(), strict=True)]
        markdown = f"{_text.escape(caption)}\n\n{_text.markdown_table(list(entries), rows)}"
        if self._folder is not None:
            write_text(self._folder / f"{name}.md", markdown)
            write_text(self._folder / f"{name}.csv", _csv(entries))
        self._record("tables", name, {"name": name, "caption": caption})
        plain = f"{caption}\n{_text.plain_table(list(entries), rows)}"
        _display.show(plain, {"text/markdown": markdown}, {"name": name, "caption": caption})

    def claim(
        self,
        name: str,
        value: Any,
        reference: float,
        *,
        std_error: float | None = None,
        dof: float | None = None,
        tolerance: float | None = None,
        paper: float | str | None = None,
        paper_tolerance: float | None = None,
        paper_agrees: bool | None = None,
        why: str = "",
    ) -> None:
        """Record the claim that `value` equals `reference`. Nothing shows until `claims`.

        It passes when the reference lies in the value's two-sided 1 - 1e-5 confidence interval
        (4.4 standard errors, or Student's), widened by `tolerance`. An Estimate without an error
        bar fails. At changed parameters, a miss by an Estimate that warned "does not apply".

        Parameters
        ----------
        name : str
            What is claimed; unique in the notebook.
        value : scalar Estimate, or float
            A float needs `std_error` or, if nothing in it is random, `tolerance`.
        reference : float
            The exact answer, from code that shares nothing with the estimator.
        std_error, dof : float, optional
            Standard error of a float, and its degrees of freedom (by default, infinite).
        tolerance : float, optional
            Absolute allowance for rounding, discretisation or a known bias.
        paper : float or str, optional
            What the source prints. A number agrees if the reference rounds to it; write it as a
            string, "0.50", to keep its last zeros. Any other string is a statement.
        paper_tolerance : float, optional
            Absolute distance within which a printed number agrees, if it is itself an estimate.
        paper_agrees : bool, optional
            The computed verdict on a statement.
        why : str
            Why the paper differs. Shown only if it does, and then required at default parameters.
        """
        where = f"claim {name!r}"
        ours = _claims.measure(value, std_error, dof, where)
        reference = _claims.real(reference, f"{where}: the reference")
        if ours.std_error is None and tolerance is None:
            raise TypeError(f"{where}: a plain number needs std_error= or tolerance=")
        if not math.isfinite(reference) or not 0 <= (tolerance or 0.0) < math.inf:
            raise ValueError(f"{where}: needs a finite reference and a finite tolerance >= 0")
        claim = _claims.judge(name, ours, reference, float(tolerance or 0.0))
        self._excuse(claim, value)
        self._add(claim, (reference, reference), paper, paper_tolerance, paper_agrees, why)

    def claim_mean(self, name: str, runs: ArrayLike, reference: float, **options: Any) -> None:
        """Record the claim that independent `runs` have the mean `reference`.

        They are pooled as the library pools its replicates, so the interval of a positive
        quantity allows for its skew. The `options` are those of `claim`.
        """
        values = np.asarray(runs, dtype=float)
        if values.ndim != 1 or len(values) < 2:
            raise ValueError(
                f"claim {name!r}: needs a list of two or more runs, got {values.shape}"
            )
        with warnings.catch_warnings(action="ignore"):  # they are in the estimate's notes
            positive = (values >= 0).all()
            mean = from_logs(np.log(values), cost=0) if positive else from_samples(values, cost=0)
        self.claim(name, mean, reference, **options)

    def bound(
        self,
        name: str,
        value: Any,
        *,
        at_most: float | None = None,
        at_least: float | None = None,
        std_error: float | None = None,
        dof: float | None = None,
        paper: float | str | None = None,
        paper_tolerance: float | None = None,
        paper_agrees: bool | None = None,
        why: str = "",
    ) -> None:
        """Record the claim that ``at_least <= value <= at_most``; give one limit or both.

        A plain number must lie in the range. An Estimate, or a number with `std_error`, fails only
        if its whole 1 - 1e-5 interval lies outside. A printed number agrees if it lies in the
        range. The other arguments are those of `claim`.
        """
        where = f"bound {name!r}"
        low = -math.inf if at_least is None else _claims.real(at_least, f"{where}: at_least")
        high = math.inf if at_most is None else _claims.real(at_most, f"{where}: at_most")
        if not low <= high or (math.isinf(low) and math.isinf(high)):
            raise ValueError(f"{where}: needs a finite at_least or at_most, in that order of size")
        claim = _claims.judge_bound(name, _claims.measure(value, std_error, dof, where), low, high)
        self._excuse(claim, value)
        self._add(claim, (low, high), paper, paper_tolerance, paper_agrees, why)

    def claims(self) -> None:
        """Show the table of the claims so far. A failed one makes ``fkcore reproduce`` fail."""
        claims = list(self._claimed.values())
        table = _text.plain_table(_claims.HEADER, [claim.row() for claim in claims])
        plain = f"{table}\n{_claims.summary(claims)}"
        _display.show(plain, {"text/markdown": _claims.as_markdown(claims)})

    @contextlib.contextmanager
    def only_if(self, condition: bool, why: str) -> Iterator[None]:
        """A block of claims that hold only in some range of the parameters.

        If `condition` is false, they neither pass nor fail: their verdict is "does not apply",
        followed by `why`. Compute the condition from the parameters and the exact answers, never
        from the estimate that is claimed.
        """
        outer = self._out_of_range
        self._out_of_range = outer or ("" if condition else why or "out of its range")
        try:
            yield
        finally:
            self._out_of_range = outer

    def play(
        self, function: Callable[..., Any], name: str = "", caption: str = "", /, **controls: Any
    ) -> None:
        """Show a control for each keyword, above what `function` draws or prints at their values.

        A control is ``(low, high, step)`` for a slider, a list for a menu, a bool, or a widget. It
        starts at the function's own default for that argument, if any. The function draws with
        `plots.panels`. Given a `name` and a `caption`, it returns its figure, and the first one is
        saved as by `figure`. Under papermill and nbval it is called once, and without a name its
        output is then hidden.
        """
        from . import _sliders

        widgets = _sliders.widgets_for(function, controls)
        values = _sliders.values_of(widgets)
        if get_ipython() is not None and someone_is_watching():
            with _display.gathered(stderr=True) as first:
                result = function(**values)
                if name:
                    _display.show("", _display.picture(self._save(result, name, caption)))
                _display.show_result(result)
            _sliders.show_live(function, widgets, _display.joined(first))
            return
        _sliders.show_hint(widgets)
        if name:
            self.figure(function(**values), name, caption)
        else:
            _sliders.output_of(function, values)

    def solution(self) -> contextlib.AbstractContextManager[None]:
        """A block whose printing and figures are folded away, so that Run All shows no answer."""
        return _display.folded("Show the answer")

    @contextlib.contextmanager
    def expect_warnings(self, *, show: bool = True) -> Iterator[None]:
        """Print the block's warnings as plain text, once each and without paths; or hide them."""
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            yield
        if show:
            for line in dict.fromkeys(f"{w.category.__name__}: {w.message}" for w in caught):
                print(line)

    def _excuse(self, claim: _claims.Claim, value: Any) -> None:
        """A reader's parameters may not suit a run. If it warned, its miss refutes nothing."""
        changed = set(self._run.get("changed", ())) - {"seed"}
        by_hand = not self._run and get_ipython() is not None
        notes = getattr(value, "notes", ())
        if (changed or by_hand) and notes and not claim.passed:
            claim.withdraw(f"at these parameters the run warned. {notes[0]}")

    def _add(
        self,
        claim: _claims.Claim,
        reference: tuple[float, float],
        paper: float | str | None,
        tolerance: float | None,
        agrees: bool | None,
        why: str,
    ) -> None:
        """Give the paper its verdict against the range `reference`, and keep the claim."""
        where = f"claim {claim.name!r}"
        if self._out_of_range:
            claim.withdraw(self._out_of_range)
        if paper is not None:
            printed = _claims.printed_number(paper, where)
            claim.paper = str(paper) if printed is None else float(printed)
            claim.paper_text = paper if isinstance(paper, str) else _text.number(paper, 12)
            if agrees is None:
                if printed is None:
                    raise TypeError(f"{where}: a statement needs its verdict, paper_agrees=")
                slack = _claims.half_last_digit(printed) if tolerance is None else tolerance
                agrees = reference[0] - slack <= float(printed) <= reference[1] + slack
            if set(self._run.get("changed", ())) - {"seed"} or not claim.applies:
                claim.paper_verdict = "not applicable"
            elif agrees:
                claim.paper_verdict = "agrees"
            elif why or not self._run:  # by hand, the reader may have changed the parameters
                claim.paper_verdict, claim.why = "differs", why
            else:
                raise ValueError(
                    f"{where}: the paper's {claim.paper_text} differs from the reference "
                    f"{claim.reference_text}; say why with why=, or give paper_tolerance="
                )
        elif agrees is not None or tolerance is not None:
            raise TypeError(f"{where}: paper_agrees and paper_tolerance need paper=")
        claim.notebook = self._run.get("notebook", "")
        self._record("claims", claim.name, dataclasses.asdict(claim))
        self._claimed[claim.name] = claim

    def _record(self, kind: str, name: str, entry: dict[str, Any]) -> None:
        # By hand, a cell may be run again; in one pass, a repeated name would hide a result.
        if self._run and name in self._entries[kind]:
            raise ValueError(f"Two {kind} are named {name!r}; give each its own name")
        if self._run and kind == "claims":
            entry["execution_count"] = _execution_count()
        self._entries[kind][name] = entry
        if self._folder is not None:
            index = {key: list(entries.values()) for key, entries in self._entries.items()}
            write_text(self._folder / INDEX, json_text(index))


def _execution_count() -> int | None:
    """Number of the running cell, by which the runner finds a failed claim."""
    shell = get_ipython()
    return None if shell is None else len(shell.history_manager.input_hist_raw) - 1


def _check_file_name(name: str, where: str) -> None:
    if not isinstance(name, str) or not re.fullmatch(r"\w[\w.-]*", name):
        raise ValueError(f"{where}: {name!r} names a file; use letters, digits, '_', '-' and '.'")


def _entries(column: Any) -> list[Any]:
    if hasattr(column, "interval") and np.ndim(column.value) == 1:
        return [column[i] for i in range(len(column.value))]
    if isinstance(column, str) or hasattr(column, "interval") or not np.iterable(column):
        raise TypeError(f"table: a column is a list, an array or a vector Estimate, got {column!r}")
    return list(column)


def _cell(entry: Any) -> str:
    if hasattr(entry, "interval"):
        return _text.with_error(float(entry.value), float(entry.std_error))
    if isinstance(entry, np.ndarray) and entry.ndim == 0:
        entry = entry.item()
    if isinstance(entry, numbers.Real) and not isinstance(entry, numbers.Integral):
        return _text.number(float(entry))
    return "" if entry is None else str(entry)


def _csv(entries: dict[str, list[Any]]) -> str:
    header, columns = [], []
    for heading, column in entries.items():
        cells = [_cell(entry) for entry in column]
        if any(hasattr(entry, "interval") for entry in column):
            pairs = [cell.removesuffix(" (no error bar)").partition(" ± ") for cell in cells]
            header += [heading, f"{heading} std_error"]
            columns += [[pair[0] for pair in pairs], [pair[2] for pair in pairs]]
        else:
            header.append(heading)
            columns.append(cells)
    return _text.csv_table(header, zip(*columns, strict=True))
