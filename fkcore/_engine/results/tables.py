"""A result as a small HTML table, for Jupyter. All text is escaped here, and nowhere else."""

import html
from collections.abc import Callable, Iterable, Sequence
from typing import Any

Fact = tuple[str, str]  # a name, and its text

_ROWS_SHOWN = 8
GAP = "…"
# No colour is set, so the page's theme shows through. Jupyter would align the text right.
_TEXT = 'style="text-align: left"'
_ONE_LINE = 'style="text-align: left; white-space: nowrap"'  # or 1e-05 would break at its sign


def table(
    result: object,
    facts: Iterable[Fact] = (),
    *,
    header: Sequence[str] = (),
    rows: Iterable[Sequence[str]] = (),
    notes: Iterable[str] = (),
) -> str:
    """Under the name of the result's class: the rows, then a line for each fact and each note."""
    lines = [_line(row[0], row[1:], _ONE_LINE) for row in rows]
    for name, text in [*facts, *(("note", note) for note in notes)]:
        lines.append(_line(name, [text], f'colspan="{max(len(header) - 1, 1)}" {_TEXT}'))
    head = "".join(f"<th {_TEXT}>{html.escape(name)}</th>" for name in header)
    return (
        # The last two classes keep MathJax from reading a note's dollars as a formula.
        '<div class="fkcore-result tex2jax_ignore mathjax_ignore" style="overflow-x: auto">'
        '<table style="max-width: 48em">'
        f'<caption style="caption-side: top; text-align: left; color: inherit">'
        f"<b>{html.escape(type(result).__name__)}</b></caption>"
        f"{f'<thead><tr>{head}</tr></thead>' if header else ''}"
        f"<tbody>{''.join(lines)}</tbody></table></div>"
    )


def _line(name: str, texts: Sequence[str], attributes: str) -> str:
    cells = "".join(f"<td {attributes}>{html.escape(text)}</td>" for text in texts)
    return f"<tr><th {_ONE_LINE}>{html.escape(name)}</th>{cells}</tr>"


def few_rows(count: int, row: Callable[[int], list[str]]) -> list[list[str]]:
    """``row(i)`` for each i below ``count``, or only at both ends if there are many."""
    if count <= _ROWS_SHOWN:
        return [row(i) for i in range(count)]
    first, last = ([row(start + i) for i in range(3)] for start in (0, count - 3))
    return [*first, [GAP, f"{count - 6:,} more", *[""] * (len(first[0]) - 2)], *last]


def number(value: Any) -> str:
    """A number that has no error bar to be rounded to."""
    return f"{value:.5g}"


def import_pandas() -> Any:
    """For a ``to_frame``: the library runs without pandas."""
    try:
        import pandas
    except ImportError:
        raise ImportError("to_frame needs pandas. Run: pip install pandas") from None
    return pandas
