"""An output folder: a subfolder for each notebook, claims.json, and README.md as the gallery."""

import dataclasses
import os
import shutil
from pathlib import Path
from typing import Any
from urllib.parse import quote

from . import _claims
from ._claims import Claim
from ._files import INDEX, UsageError, json_text, read_json, write_bytes, write_text
from ._text import escape

_MARK = "<!-- Written by `fkcore reproduce`; edits are overwritten. -->"
_REQUIRED = {"notebook", "name", "paper", "reference", "value", "std_error", "passed"}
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
    path = out / "claims.json"
    if not path.exists():
        return []
    try:
        content = read_json(path)
        if not isinstance(content, dict) or content.get("version") != 1:
            raise ValueError('it does not say "version": 1')
        if not isinstance(content.get("claims"), list):
            raise ValueError('it has no list of "claims"')
        for number, entry in enumerate(content["claims"], start=1):
            if not isinstance(entry, dict) or not entry.keys() >= _REQUIRED:
                raise ValueError(f"claim {number} lacks one of {', '.join(sorted(_REQUIRED))}")
            if not isinstance(entry["passed"], bool):
                raise ValueError(f'"passed" of claim {number} is neither true nor false')
            if not all(isinstance(entry.get(key, ""), str) for key in _TEXTS):
                raise ValueError(f"claim {number} has a name or a text that is not a string")
        json_text(content)  # NaN can be read, but not written back
    except ValueError as error:
        raise UsageError(f"cannot read {path}: {error}. Repair it or move it away.") from None
    return content["claims"]


def claims_by_notebook(out: Path) -> dict[str, list[Claim]]:
    """The claims of claims.json, grouped."""
    fields = {field.name for field in dataclasses.fields(Claim)}
    grouped: dict[str, list[Claim]] = {}
    for entry in read_claims(out):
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
    except ValueError as error:
        raise UsageError(f"cannot read {folder / INDEX}: {error}. Move it away.") from None
    return index


def _notebooks_in(out: Path) -> list[str]:
    return sorted(path.parent.name for path in out.glob(f"[0-9][0-9]_*/{INDEX}"))


def publish(out: Path, staged: Path, index: dict[str, Any], claims: list[Claim]) -> None:
    """Put one notebook's files and claims in place, keeping those of the others."""
    name = staged.name
    kept = [entry for entry in read_claims(out) if entry["notebook"] != name]
    files = sorted(p.relative_to(staged).as_posix() for p in staged.rglob("*") if p.is_file())
    files = [file for file in files if file != INDEX]
    stale = set(read_index(out / name).get("files", [])) - set(files)
    for file in files:
        write_bytes(out / name / file, (staged / file).read_bytes())
    for path in list((out / name).rglob("*")):
        if path.relative_to(out / name).as_posix() in stale:
            path.unlink()
    write_text(out / name / INDEX, json_text({**index, "files": files}))
    entries = sorted(kept + [dataclasses.asdict(c) for c in claims], key=lambda e: e["notebook"])
    write_text(out / "claims.json", json_text({"version": 1, "claims": entries}))
    write_text(out / "README.md", f"{_MARK}\n\n{page(out)}")


def set_aside(out: Path, staged: Path) -> Path:
    """Keep what a failed run left, where it replaces nothing that passed."""
    clear_failure(out, staged.name)
    return Path(shutil.copytree(staged, out / "failed" / staged.name))


def clear_failure(out: Path, name: str) -> None:
    """Remove what an earlier failure of this notebook left."""
    if (out / "failed" / name).is_dir():
        shutil.rmtree(out / "failed" / name)
        if not any((out / "failed").iterdir()):
            (out / "failed").rmdir()


def page(out: Path, *, with_claims: bool = True) -> str:
    """The gallery in Markdown, with links relative to `out`."""
    claims = claims_by_notebook(out)
    everything = [claim for group in claims.values() for claim in group]
    parts = ["# Figures and claims" if with_claims else "# Gallery"]
    if with_claims:
        parts.append(
            f"{_claims.summary(everything)} {LEGEND} The data: [claims.json](claims.json)."
        )
    for name in sorted({*_notebooks_in(out), *claims}):
        index = read_index(out / name)
        link = quote(index.get("notebook", f"../notebooks/{name}.ipynb"))
        parts.append(f"## {escape(index.get('title', name))}")
        source = f"{escape(index['source'])}. " if index.get("source") else ""
        parts.append(f"{source}Made by [{escape(name)}]({link}).")
        if index.get("changed"):
            values = ", ".join(f"{key} = {value}" for key, value in index["changed"].items())
            parts.append(f"**Changed parameters:** {escape(values)}.")
        for figure in index.get("figures", []):
            file = quote(f"{name}/{figure['name']}")
            parts.append(f"[![{escape(figure['name'])}]({file}.png)]({link})")
            parts.append(f"{escape(figure['caption'])} ([PDF]({file}.pdf))")
        tables = [(table, quote(f"{name}/{table['name']}")) for table in index.get("tables", [])]
        if tables and with_claims:
            line = "- {} ([table]({file}.md), [CSV]({file}.csv))"
            parts.append("\n".join(line.format(escape(t["caption"]), file=f) for t, f in tables))
        if name in claims and with_claims:
            parts.append(_claims.as_markdown(claims[name]).rstrip())
    return "\n\n".join(parts) + "\n"


LEGEND = (
    "A claim passes when the reference lies within our 99.999% confidence interval (± gives one "
    "standard error) or within the stated tolerance. The last column compares the value that the "
    "paper prints with the reference."
)
