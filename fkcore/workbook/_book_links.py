"""Where a public name is taught and described, for the links on its page of the reference."""

import re
from collections.abc import Sequence
from pathlib import Path

from . import _notebooks

_MOST_LESSONS = 3
_INDEX_PAGES = {"methods", "sources", "architecture", "glossary"}  # which name every call


class Usage:
    """``chapters`` are in their reading order."""

    def __init__(self, chapters: Sequence[Path], manual: Sequence[Path]) -> None:
        self._code = {
            path.stem: "\n".join(cell.source for cell in _notebooks.read(path).cells)
            for path in chapters
        }
        self._manual = {path.stem: path.read_text(encoding="utf-8-sig") for path in manual}

    def links(self, name: str) -> str:
        """A line of reStructuredText, which is empty if nothing uses the name."""
        lessons = [f":doc:`/notebooks/{stem}`" for stem in self._lessons(name)]
        parts = [f"**Lessons:** {'; '.join(lessons)}."] if lessons else []
        if page := self._page(name):
            parts.append(f"**Manual:** :doc:`/docs/{page}`.")
        return " ".join(parts)

    def _lessons(self, name: str) -> list[str]:
        """The first that calls it, and those that call it most."""
        call = re.compile(rf"(?:\b(?:fk|exact|plots)\.|(?<![\w.])(?=[A-Z]|\w+_)){name}\(")
        calls = {stem: len(call.findall(code)) for stem, code in self._code.items()}
        using = [stem for stem in calls if calls[stem]]
        most = sorted(using[1:], key=lambda stem: -calls[stem])[: _MOST_LESSONS - 1]
        return [stem for stem in using if stem in [using[0], *most]]

    def _page(self, name: str) -> str | None:
        """The page that the table of methods gives it, or else the one that names it most."""
        mention = rf"(?:`|\b(?:fk|exact|plots)\.){name}\b"
        row = re.search(rf"(?m)^\|.*{mention}.*\]\(([\w-]+)\.md", self._manual.get("methods", ""))
        if row and row[1] in self._manual:
            return row[1]
        pages = self._manual.keys() - _INDEX_PAGES
        counts = {page: len(re.findall(mention, self._manual[page])) for page in sorted(pages)}
        return max(counts, key=counts.__getitem__) if any(counts.values()) else None
