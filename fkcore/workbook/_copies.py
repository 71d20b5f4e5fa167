"""Copies of the notebooks: to edit, or to hand out without the solutions."""

from collections.abc import Sequence
from pathlib import Path

import nbformat

from . import _notebooks
from ._files import UsageError, write_all


def copy_out(paths: Sequence[Path], folder: Path, *, solutions: bool = True) -> int:
    """Copy these notebooks, and the docs that they link to, into `folder`. Overwrites nothing."""
    workbook = paths[0].parents[1]
    files = {path: path.read_bytes() if solutions else _without_solutions(path) for path in paths}
    files |= {path: path.read_bytes() for path in sorted(workbook.glob("docs/*.md"))}
    targets = {folder / path.relative_to(workbook): content for path, content in files.items()}
    kept = [path for path in targets if path.exists() or path.is_symlink()]
    for path in kept:
        if not solutions and path.suffix == ".ipynb" and _has_solutions(path):
            raise UsageError(f"{path} exists and has its solutions; choose a new folder")
    write_all({path: content for path, content in targets.items() if path not in kept})
    for path in kept:
        print(f"Kept the existing {path}")
    print(f"Copied {len(targets) - len(kept)} files to {folder}.")
    print("In that folder, 'fkcore reproduce' runs them and 'fkcore reproduce --lab' opens them.")
    return 0


def _has_solutions(path: Path) -> bool:
    return any(_notebooks.tagged(cell, "solution") for cell in _notebooks.read(path).cells)


def _without_solutions(path: Path) -> bytes:
    """The notebook with an empty cell in place of each run of solution cells."""
    content = _notebooks.read(path)
    cells, in_solution = [], False
    for cell in content.cells:
        follows_solution, in_solution = in_solution, _notebooks.tagged(cell, "solution")
        if not in_solution:
            cells.append(cell)
        elif not follows_solution:
            answer = nbformat.v4.new_code_cell("# Your answer")
            del answer["id"]
            cells.append(nbformat.from_dict(answer | ({"id": cell.id} if "id" in cell else {})))
    content.cells = cells
    return _notebooks.as_bytes(content)
