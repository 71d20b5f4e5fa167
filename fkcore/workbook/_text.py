"""Rounded numbers, and text that stays text in Markdown and CSV."""

import csv
import io
import math
import re
from collections.abc import Iterable, Sequence

# Pandoc's rule for inline mathematics, which leaves "$5 or $6" alone; or a code span.
_VERBATIM = re.compile(r"(\$(?=\S)[^$`]*?(?<=[^\s\\$])\$(?!\d)|`[^`|]+`)")
_MARKUP = re.compile(r"[\\`*\[\]|$~#]|(?<![^\W_])_|_(?![^\W_])")
_IN_MATHEMATICS = {r"\|": r"\Vert ", "|": r"\vert ", "<": r"\lt ", ">": r"\gt "}


def rounded(value: float, digits: int = 4) -> float:
    """`value` to so many significant digits, and never minus zero."""
    return float(f"{value:.{digits}g}") + 0.0


def number(value: float, digits: int = 4) -> str:
    """Short form of a number: 0.5, 12350, 1.235e-9."""
    value = rounded(value, digits)
    if value == 0 or not math.isfinite(value) or 1e-3 <= abs(value) < 1e6:
        return f"{value:.12g}"
    mantissa, exponent = f"{value:.{digits - 1}e}".split("e")
    return f"{float(mantissa):.12g}e{int(exponent)}"


def digits_for(value: float, std_error: float) -> int:
    """Significant digits that show `value` down to its standard error."""
    if value and 0 < std_error < math.inf and math.isfinite(value):
        return min(max(math.ceil(math.log10(abs(value)) - math.log10(std_error)) + 1, 4), 8)
    return 4


def digits_to_tell_apart(first: float, second: float) -> int:
    """The fewest significant digits at which two numbers differ, and 12 at most."""
    return next((d for d in range(1, 12) if rounded(first, d) != rounded(second, d)), 12)


def with_error(value: float, std_error: float) -> str:
    """A value and its standard error."""
    if not math.isfinite(std_error):
        return f"{number(value)} (no error bar)"
    return f"{number(value, digits_for(value, std_error))} ± {number(std_error, 2)}"


def escape(text: str) -> str:
    """One line of Markdown that reads as `text`. Only $mathematics$ and `code` are interpreted."""
    pieces = _VERBATIM.split(" ".join(text.split()))
    for i, piece in enumerate(pieces):
        if i % 2 == 0:
            piece = _MARKUP.sub(r"\\\g<0>", piece)
            pieces[i] = piece.replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")
        elif piece.startswith("$"):
            for character, command in _IN_MATHEMATICS.items():
                piece = piece.replace(character, command)
            pieces[i] = piece.replace(" $", "{}$")
    return "".join(pieces)


def image(address: str, caption: str) -> str:
    """A Markdown image, with its caption as plain alt text."""
    words = re.sub(r"[$`\\{}]", "", caption)
    return f"![{escape(words)}]({address})"


def markdown_table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """A Markdown table of plain text."""
    lines = [[escape(cell) for cell in row] for row in [header, *rows]]
    lines.insert(1, ["---"] * len(header))
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def plain_table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """A table aligned with spaces, for a terminal."""
    lines = [header, *rows]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)


def csv_table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """A CSV table in which a spreadsheet takes no text for a formula."""
    stream = io.StringIO()
    writer = csv.writer(stream, lineterminator="\n")
    writer.writerows([_inert(cell) for cell in row] for row in [header, *rows])
    return stream.getvalue()


def _inert(cell: str) -> str:
    try:
        float(cell)
    except ValueError:
        if len(cell) > 1 and cell.lstrip().startswith(("=", "+", "-", "@")):
            return "'" + cell
    return cell
