"""The notebooks as chapters of the book: their order, their figures, and what is folded."""

import base64
import re
from pathlib import Path
from typing import Any

from . import _notebooks, _text
from ._files import ABOUT, write_all

_FOLDED_OUTPUT = re.compile(r"<details><summary>[^<]*</summary>(.*)</details>", re.DOTALL)


def in_reading_order(workbook: Path) -> list[Path]:
    """The notebooks as docs/teaching.md first links them, and then the others by name."""
    page = workbook / "docs" / "teaching.md"
    text = page.read_text(encoding="utf-8-sig", errors="replace") if page.is_file() else ""
    linked = re.findall(r"\]\([^)\s]*notebooks/([^)#\s]+)", text)
    return sorted(_notebooks.paths_in(workbook), key=lambda p: [*linked, p.name].index(p.name))


def named_outputs(content: Any) -> dict[str, Any]:
    """The notebook's figures and tables, by the names that `Report` gave them."""
    outputs = (output for cell in content.cells for output in cell.get("outputs", ()))
    return {o.metadata[ABOUT]["name"]: o for o in outputs if ABOUT in o.get("metadata", ())}


def label(chapter: Path, name: str) -> str:
    """The target of a link to one figure or table."""
    return f"chapter-{chapter.stem}-{name}"


def label_outputs(content: Any, chapter: Path) -> None:
    """Give each figure and table a target, and each figure a file and its caption as alt text."""
    for name, output in named_outputs(content).items():
        text = output.data.get("text/markdown", "")
        if "image/png" in output.data:
            picture = base64.b64decode(output.data["image/png"])
            file = f"{chapter.stem[:2]}_{name}.{'gif' if picture[:3] == b'GIF' else 'png'}"
            write_all({chapter.with_name(file): picture})
            text = _text.image(file, output.metadata[ABOUT]["caption"])
        output.data = {"text/markdown": f"({label(chapter, name)})=\n{text}"}


def fold(cell: Any) -> None:
    """Put a solution, or the code of a cell tagged hide-input, under a line that opens it."""
    solution = _notebooks.tagged(cell, "solution")
    if cell.cell_type != "code":
        if solution and "<details" not in cell.source:
            opening = "<details><summary>Show the explanation</summary>"
            cell.source = f"{opening}\n\n{cell.source}\n\n</details>"
    elif solution:
        cell.metadata.tags.append("hide-cell")
        _set_prompts(cell, "Show the solution", "Hide the solution")
        # The answer has a fold of its own for Jupyter, which would take a second click here.
        for data in (output.get("data", {}) for output in cell.outputs):
            if answer := _FOLDED_OUTPUT.fullmatch(data.get("text/html", "")):
                data["text/html"] = answer[1]
    elif _notebooks.tagged(cell, "hide-input"):
        comment = re.match(r"\s*#+ *(\S.*)", cell.source)
        prompt = f"Code: {comment[1].strip().replace('`', '')}" if comment else "Code"
        _set_prompts(cell, prompt, prompt)


def _set_prompts(cell: Any, show: str, hide: str) -> None:
    prompts = {"code_prompt_show": show, "code_prompt_hide": hide}
    cell.metadata["mystnb"] = prompts | cell.metadata.get("mystnb", {})
