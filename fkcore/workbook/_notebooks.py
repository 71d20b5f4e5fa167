"""Finding the notebooks, and reading their titles and parameters."""

import ast
import difflib
import json
import math
import re
import textwrap
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import nbformat

from ._files import UsageError, read_json, write_all

_PATTERN = "[0-9][0-9]_*.ipynb"
# Nobody writes a list's entry as 000 or 05 after an unpadded one: that comma is inside a number.
_COMMA_IN_NUMBER = re.compile(r"(?<![\w.])(0|[1-9]\d*),0\d")


@dataclass(frozen=True)
class Notebook:
    """A notebook file, and what it says of itself."""

    path: Path
    content: Any
    title: str
    source: str
    defaults: dict[str, Any]
    comments: dict[str, str]
    quick: dict[str, Any]
    seconds: float  # rough time at default sizes, so that the longest can start first

    @property
    def name(self) -> str:
        """The file's name without its suffix."""
        return self.path.stem

    def describe(self) -> str:
        """Its entry under --list."""
        lines = [f"{self.name}: {self.title.removeprefix(self.name[:2] + '. ')}"]
        lines += [f"  {self.source}"] if self.source else []
        for name, default in self.defaults.items():
            quick = f" (quick: {self.quick[name]!r})" if name in self.quick else ""
            lines.append(f"    {f'{name} = {default!r}':30} {self.comments[name]}{quick}".rstrip())
        return "\n".join(lines)


def shipped() -> Path:
    """The folder that holds the package's own notebooks/ and docs/."""
    here = Path(__file__).resolve().parent
    return here / "_shipped" if (here / "_shipped").is_dir() else here.parents[1]


def paths_in(workbook: Path) -> list[Path]:
    """The numbered notebooks of a workbook folder, in order."""
    return sorted((workbook / "notebooks").glob(_PATTERN))


def is_workbook(folder: Path) -> bool:
    """Whether the folder's notebooks/ are ours, and not those of some other project."""
    return any(b"fkcore" in path.read_bytes().replace(b"\0", b"") for path in paths_in(folder))


def choose(workbook: Path, wanted: Sequence[str]) -> list[Path]:
    """The notebooks named by number, name, file name or a unique part of the name; or all."""
    paths = paths_in(workbook)
    if not paths:
        raise UsageError(f"{workbook / 'notebooks'} has no notebook named like 01_topic.ipynb")
    chosen = set()
    for word in wanted:
        key = Path(word).name.removesuffix(".ipynb").lower()
        if key.isdecimal():
            found = [path for path in paths if int(path.stem[:2]) == int(key)]
        else:
            found = [path for path in paths if key in (path.stem.lower(), path.stem[3:].lower())]
            found = found or [path for path in paths if key in path.stem.lower()]
        if len(found) > 1:
            raise UsageError(f"{word!r} could be {' or '.join(path.stem for path in found)}")
        if not found:
            hint = _nearest(key, [path.stem for path in paths])
            raise UsageError(f"no notebook is called {word!r}.{hint} --list shows them all.")
        chosen.add(found[0])
    return sorted(chosen) or paths


def read(path: Path) -> Any:
    """The notebook's content."""
    try:
        raw = read_json(path)
        keys = ("nbformat", "nbformat_minor")
        version = [raw.get(key) for key in keys] if isinstance(raw, dict) else [None]
        if version[0] != 4 or any(type(part) is not int for part in version):
            raise ValueError("it is not in notebook format 4")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of missing cell ids, which it supplies
            nbformat.validate(raw)
        return nbformat.reads(json.dumps(raw), as_version=4)
    except nbformat.ValidationError as error:
        place = "/".join(map(str, error.absolute_path))
        reason = textwrap.shorten(error.message, 200)
        raise UsageError(f"cannot read {path}: invalid at /{place}: {reason}") from None
    except (ValueError, KeyError, TypeError) as error:
        raise UsageError(f"cannot read {path}: {error}") from None


def as_bytes(content: Any) -> bytes:
    """A notebook's file, as Jupyter would save it."""
    return (nbformat.writes(content) + "\n").encode("utf-8")


def write(path: Path, content: Any) -> None:
    """Save a notebook."""
    write_all({path: as_bytes(content)})


def tagged(cell: Any, tag: str) -> bool:
    """Whether the cell has this tag."""
    return tag in cell.metadata.get("tags", ())


def load(path: Path) -> Notebook:
    """Read a notebook and its parameters cell."""
    content = read(path)
    cells = [cell for cell in content.cells if tagged(cell, "parameters")]
    if len(cells) != 1:
        raise UsageError(f"{path.name} needs one cell tagged 'parameters', and has {len(cells)}")
    defaults, comments = _parameters(cells[0].source, path.name)
    if not {"seed", "output_dir"} <= defaults.keys():
        raise UsageError(f"the parameters cell of {path.name} must set seed and output_dir")
    del defaults["output_dir"]
    about = content.metadata.get("fkcore", {})
    try:
        quick, seconds = dict(about.get("quick", {})), float(about.get("seconds", 0))
    except (AttributeError, TypeError, ValueError):
        form = '{"source": "...", "quick": {"name": value}, "seconds": 20}'
        raise UsageError(f"'fkcore' in the metadata of {path.name} must look like {form}") from None
    for name, value in quick.items():
        if name not in defaults:
            raise UsageError(f"{path.name} has a quick value for {name!r}, which is no parameter")
        text = value if isinstance(value, str) else repr(value)
        quick[name] = convert(text, defaults[name], f"the quick {name} of {path.name}")
    prose = (cell.source for cell in content.cells if cell.cell_type == "markdown")
    headings = (line[2:] for text in prose for line in text.splitlines() if line.startswith("# "))
    title = next(headings, path.stem).strip()
    source = str(about.get("source", ""))
    return Notebook(path, content, title, source, defaults, comments, quick, seconds)


def _parameters(source: str, file_name: str) -> tuple[dict[str, Any], dict[str, str]]:
    defaults, comments = {}, {}
    lines = source.splitlines()
    try:
        statements = ast.parse(source).body
    except SyntaxError as error:
        raise UsageError(f"parameters of {file_name}, line {error.lineno}: {error.msg}") from None
    for statement in statements:
        try:
            match statement:
                case ast.Assign([ast.Name(name)], value) | ast.AnnAssign(ast.Name(name), _, value):
                    defaults[name] = ast.literal_eval(value or "")
                case _:
                    raise ValueError
        except (ValueError, SyntaxError):
            raise UsageError(
                f"parameters of {file_name}: {ast.unparse(statement)!r} is not 'name = literal'; "
                "move derived values to the next cell"
            ) from None
        rest = lines[(statement.end_lineno or 1) - 1].encode()[statement.end_col_offset :]
        comments[name] = rest.decode().strip(" #")
    return defaults, comments


def convert(text: str, default: Any, name: str) -> Any:
    """The value that `text` spells, with the type of the parameter's default."""
    if isinstance(default, str):
        return text
    value = _literal(text)
    unquoted = re.sub(r"'[^']*'|\"[^\"]*\"", "", text)
    if isinstance(default, list | tuple | None) and _COMMA_IN_NUMBER.search(unquoted):
        raise UsageError(
            f"{name} must be written without a comma inside a number, got {text!r}. Commas "
            'separate values: write 1000, 1_000, 1e3 or 0.05 for one, and 1000,2000 or "[1, 0]" '
            "for several"
        )
    if isinstance(default, list | tuple) and isinstance(value, str):
        value = [_literal(word) for word in text.strip("[]() ").split(",")]
    try:
        return _like(value, default)
    except (TypeError, OverflowError):
        kinds = {bool: "true or false", int: "a whole number", float: "a finite number"}
        kind = kinds.get(type(default), f"like its default, {default!r}")
        several = isinstance(value, list | tuple) and type(default) in kinds
        hint = ". Write a decimal with a point, and put spaces between the values of a --sweep"
        raise UsageError(f"{name} must be {kind}, got {text!r}{hint * several}") from None


def _literal(text: str) -> Any:
    """The Python value that `text` spells, or else the text."""
    text, words = text.strip(), {"true": True, "false": False, "none": None}
    if text.lower() in words:
        return words[text.lower()]
    try:
        return int(text) if text.isdecimal() else ast.literal_eval(text)
    except (ValueError, SyntaxError, TypeError):
        return text


def _like(value: Any, default: Any) -> Any:
    if isinstance(default, list | tuple):
        items = value if isinstance(value, list | tuple) else [value]
        kinds = {type(item) for item in default}
        example = 0.0 if kinds == {int, float} else default[0] if len(kinds) == 1 else None
        return type(default)(_like(item, example) for item in items)
    if default is None or (type(value) is type(default) and not isinstance(value, float)):
        return value
    finite = type(value) in (int, float) and math.isfinite(value)
    if finite and (type(default) is float or (type(default) is int and value == int(value))):
        return type(default)(value)
    raise TypeError


def check_names(notebooks: Sequence[Notebook], names: Iterable[str]) -> None:
    """Refuse a parameter that none of the notebooks has."""
    known = {name for notebook in notebooks for name in notebook.defaults}
    for name in names:
        if name == "output_dir":
            raise UsageError("choose the output folder with --out, not with -p output_dir")
        if name not in known:
            hint = _nearest(name, known)
            raise UsageError(f"no chosen notebook has a parameter {name!r}.{hint} See --list.")


def changes(
    notebooks: Sequence[Notebook], requested: Sequence[tuple[str, str]], quick: bool
) -> dict[str, dict[str, Any]]:
    """For each notebook, the parameters whose values differ from its defaults."""
    check_names(notebooks, dict(requested))
    changed = {}
    for notebook in notebooks:
        values = dict(notebook.quick) if quick else {}
        for name, text in requested:
            if name in notebook.defaults:
                values[name] = convert(text, notebook.defaults[name], f"{name} ({notebook.name})")
        if isinstance(values.get("seed"), int) and values["seed"] < 0:
            raise UsageError(f"seed must not be negative, got {values['seed']}")
        changed[notebook.name] = {k: v for k, v in values.items() if v != notebook.defaults[k]}
    return changed


def _nearest(word: str, names: Iterable[str]) -> str:
    matches = difflib.get_close_matches(word, sorted(names), n=1, cutoff=0.0)
    return f" The nearest is {matches[0]!r}." if matches else ""
