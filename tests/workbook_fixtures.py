"""Tiny notebooks for testing the workbook's commands."""

import nbformat

PARAMETERS = """\
seed = 1  # of every draw
particles = 20_000  # N = the population
alpha = 1.0
sizes = (1, 2)
output_dir = None"""
REPORT = "from fkcore.workbook import Report\nreport = Report(output_dir)"


def make_notebook(workbook, name, *cells, parameters=PARAMETERS):
    """Write notebooks/NAME.ipynb. A cell is code, or a notebook cell as it is."""
    new = nbformat.v4
    content = new.new_notebook()
    content.metadata.fkcore = {"source": "Cérou (2008)", "quick": {"particles": 50, "sizes": [3]}}
    content.metadata.kernelspec = {"name": "python3", "display_name": "Python 3"}
    content.cells = [
        new.new_markdown_cell(f"# {name[:2]}. Title of {name[3:]}"),
        new.new_code_cell(parameters, metadata={"tags": ["parameters"]}),
        *(new.new_code_cell(cell) if isinstance(cell, str) else cell for cell in cells),
    ]
    path = workbook / "notebooks" / f"{name}.ipynb"
    path.parent.mkdir(parents=True, exist_ok=True)
    nbformat.write(content, path)
    return path


def snapshot(folder):
    """Every file under the folder, with its bytes."""
    files = (path for path in folder.rglob("*") if path.is_file())
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in files}
