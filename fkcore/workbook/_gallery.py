"""An output folder: a subfolder for each notebook, claims.json, and README.md as the gallery."""

import dataclasses
import os
import re
import shutil
from pathlib import Path
from typing import Any
from urllib.parse import quote

from . import _claims
from ._claims import Claim
from ._files import INDEX, UsageError, json_text, mirror, read_json, write_all
from ._text import escape, image, markdown_table

_MARK = "<!-- Written by `fkcore reproduce`; edits are overwritten. -->"
_REQUIRED = {"notebook", "name", "paper", "reference", "value", "std_error", "passed"}
LEGEND = (
    "A claim passes when the reference lies within our 99.999% confidence interval (± gives one "
    "standard error) or within the stated tolerance. A pass that an error of 10% would not have "
    "failed says how far it can see. The last column compares the value that the paper prints "
    "with the reference."
)
_TEXTS = ("notebook", "name", "reference_text", "value_text", "paper_text", "why")


def check(out: Path) -> None:
    """Refuse, before anything runs, a folder in which publishing would fail or destroy a file."""
    existing = next(folder for folder in [out, *out.parents] if folder.exists())
    if not existing.is_dir() or not os.access(existing, os.W_OK):
        raise UsageError(f"cannot write into {existing}; choose a folder with --out")
    readme = out / "README.md"
    if readme.exists() and _MARK.encode() not in readme.read_bytes():
        raise UsageError(f"{readme} is not a gallery and would be lost; choose another --out")
    for name in {entry["notebook"] for entry in read_claims(out)} | set(_notebooks_in(out)):
        read_index(out / name)


def read_claims(out: Path) -> list[dict[str, Any]]:
    """The entries of claims.json, as they are written there."""
    return _read_content(out)["claims"]


def _read_content(out: Path) -> dict[str, Any]:
    path = out / "claims.json"
    if not path.exists():
        return {"claims": []}
    try:
        content = read_json(path)
        if not isinstance(content, dict) or content.get("version") != 1:
            raise ValueError('it does not say "version": 1')
        if not isinstance(content.get("claims"), list):
            raise ValueError('it has no list of "claims"')
        if not isinstance(content.get("parameters", {}), dict):
            raise ValueError('its "parameters" are not listed by notebook')
        for number, entry in enumerate(content["claims"], start=1):
            if not isinstance(entry, dict) or not entry.keys() >= _REQUIRED:
                raise ValueError(f"claim {number} lacks one of {', '.join(sorted(_REQUIRED))}")
            if not isinstance(entry["passed"], bool):
                raise ValueError(f'"passed" of claim {number} is neither true nor false')
            if entry.get("paper_verdict") not in (None, "agrees", "differs", "not applicable"):
                raise ValueError(f"claim {number} has an unknown paper_verdict")
            if not all(isinstance(entry.get(key, ""), str) for key in _TEXTS):
                raise ValueError(f"claim {number} has a name or a text that is not a string")
        json_text(content)  # NaN can be read, but not written back
    except ValueError as error:
        raise UsageError(f"cannot read {path}: {error}. Repair it or move it away.") from None
    return content


def claims_by_notebook(out: Path) -> dict[str, list[Claim]]:
    """The claims of claims.json, grouped."""
    return _grouped(read_claims(out))


def _grouped(entries: list[dict[str, Any]]) -> dict[str, list[Claim]]:
    fields = {field.name for field in dataclasses.fields(Claim)}
    grouped: dict[str, list[Claim]] = {}
    for entry in entries:
        texts = {"reference_text": str(entry["reference"]), "value_text": str(entry["value"])}
        known: dict[str, Any] = texts | {key: entry[key] for key in fields & entry.keys()}
        grouped.setdefault(entry["notebook"], []).append(Claim(**known))
    return grouped


def read_index(folder: Path) -> dict[str, Any]:
    """What the notebook of this subfolder made; nothing if it has not run."""
    if not (folder / INDEX).is_file():
        return {}
    try:
        index = read_json(folder / INDEX)
        if not isinstance(index, dict):
            raise ValueError("it is not a JSON object")
        for entry in [*index.get("figures", []), *index.get("tables", [])]:
            if not isinstance(entry, dict) or not entry.keys() >= {"name", "caption"}:
                raise ValueError("a figure or a table lacks its name or caption")
    except ValueError as error:
        raise UsageError(f"cannot read {folder / INDEX}: {error}. Move it away.") from None
    return index


def _notebooks_in(out: Path) -> list[str]:
    return sorted(path.parent.name for path in out.glob(f"[0-9][0-9]_*/{INDEX}"))


def publish(
    out: Path,
    staged: Path,
    index: dict[str, Any],
    claims: list[Claim],
    also: dict[Path, bytes],
    parameters: dict[str, Any] | None = None,
) -> None:
    """Put one notebook's files and claims in place with `also`, keeping those of the others."""
    name, before = staged.name, _read_content(out)
    kept = [entry for entry in before["claims"] if entry["notebook"] != name]
    recorded = before.get("parameters", {}) | {name: _as_json(parameters or {})}
    entries = sorted(kept + [dataclasses.asdict(c) for c in claims], key=lambda e: e["notebook"])
    files = sorted(p.relative_to(staged).as_posix() for p in staged.rglob("*") if p.is_file())
    files = [file for file in files if file != INDEX]
    stale = set(read_index(out / name).get("files", [])) - set(files)
    grouped = _grouped(entries)
    indexes = {other: read_index(out / other) for other in {*_notebooks_in(out), *grouped}}
    indexes[name] = {**index, "files": files}
    texts = {
        out / name / INDEX: json_text(indexes[name]),
        out / "claims.json": json_text(
            {"version": 1, "parameters": dict(sorted(recorded.items())), "claims": entries}
        ),
        out / "README.md": f"{_MARK}\n\n{_readme(grouped, dict(sorted(indexes.items())))}",
    }
    made = {out / name / file: (staged / file).read_bytes() for file in files}
    write_all(made | {path: text.encode("utf-8") for path, text in texts.items()} | also)
    for path in list((out / name).rglob("*")):
        if path.relative_to(out / name).as_posix() in stale:
            path.unlink()


def _as_json(parameters: dict[str, Any]) -> dict[str, Any]:
    """A value that JSON cannot hold, such as a set, is given as Python writes it."""

    def held(value: Any) -> Any:
        try:
            json_text(value)
        except (TypeError, ValueError):
            return repr(value)
        return value

    return {name: held(value) for name, value in parameters.items()}


def set_aside(out: Path, staged: Path) -> Path:
    """Keep what a failed run left, where it replaces nothing that passed."""
    mirror(staged, out / "failed" / staged.name)
    return out / "failed" / staged.name


def clear_failure(out: Path, name: str) -> None:
    """Remove what an earlier failure of this notebook left."""
    if (out / "failed" / name).is_dir():
        shutil.rmtree(out / "failed" / name)
        if not any((out / "failed").iterdir()):
            (out / "failed").rmdir()


def _readme(claims: dict[str, list[Claim]], indexes: dict[str, dict[str, Any]]) -> str:
    """The gallery with the tables and the claims, and links relative to its folder."""
    total = _claims.summary([claim for group in claims.values() for claim in group])
    parts = ["# Figures and claims", f"{total} {LEGEND} The data: [claims.json](claims.json)."]
    contents = []
    for name, index in indexes.items():
        group = claims.get(name, [])
        differing = sum(claim.paper_verdict == "differs" for claim in group)
        title = index.get("title", name)
        anchor = re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-")
        contents.append(
            f"| [{escape(title)}](#{anchor}) | {len(index.get('figures', []))} "
            f"| {_claims.tally(group)} | {differing} |\n"
        )
    header = ["Notebook", "Figures", "Claims that pass", "Printed values that differ"]
    parts.append((markdown_table(header, []) + "".join(contents)).rstrip())
    for name, index in indexes.items():
        parts += _section(name, index, index.get("notebook", f"../notebooks/{name}.ipynb"))
        tables = []
        for table in index.get("tables", []):
            file = quote(f"{name}/{table['name']}")
            tables.append(f"- {escape(table['caption'])} ([table]({file}.md), [CSV]({file}.csv))")
        parts += ["\n".join(tables)] if tables else []
        parts += [_claims.as_markdown(claims[name]).rstrip()] if name in claims else []
    return "\n\n".join(parts) + "\n"


def pictures_page(out: Path) -> str:
    """The gallery alone, for the book, where a click on a figure enlarges it."""
    parts = [
        "# Gallery",
        "The figures, by notebook. See also [claims and errata](../claims.md).",
    ]
    for name in _notebooks_in(out):
        parts += _section(name, read_index(out / name), f"../notebooks/{name}.ipynb", False)
    return "\n\n".join(parts) + "\n"


def _section(name: str, index: dict[str, Any], notebook: str, linked: bool = True) -> list[str]:
    """One notebook's heading and figures, each of which may be a link to `notebook`."""
    link = quote(notebook)
    source = f"{escape(index['source'].rstrip('.'))}. " if index.get("source") else ""
    parts = [f"## {escape(index.get('title', name))}", f"{source}Made by [{escape(name)}]({link})."]
    if index.get("changed"):
        values = ", ".join(f"{key} = {value}" for key, value in index["changed"].items())
        parts.append(f"**Changed parameters:** {escape(values)}.")
    for figure in index.get("figures", []):
        file = quote(f"{name}/{figure['name']}")
        kind = "gif" if f"{figure['name']}.gif" in index.get("files", []) else "png"
        picture = image(f"{file}.{kind}", figure["caption"])
        parts.append(f"[{picture}]({link})" if linked else picture)
        pdf = f" ([PDF]({file}.pdf))" if f"{figure['name']}.pdf" in index.get("files", []) else ""
        parts.append(escape(figure["caption"]) + pdf)
    return parts
