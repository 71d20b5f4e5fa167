"""Reading and writing the workbook's files, the same on every system."""

import json
import os
from pathlib import Path
from typing import Any

INDEX = "report.json"  # what one notebook made; written by Report, read by the runner
RUN_VARIABLE = "FKCORE_RUN"  # how the runner tells Report the notebook and the changed parameters


class UsageError(Exception):
    """A request that cannot be met; its message is all that the user needs to see."""


def json_text(content: Any) -> str:
    """Strict JSON that diffs well."""
    return json.dumps(content, indent=1, ensure_ascii=False, allow_nan=False) + "\n"


def read_json(path: Path) -> Any:
    """Read JSON in UTF-8, -16 or -32, with or without a byte-order mark."""
    try:
        return json.loads(path.read_bytes())
    except UnicodeDecodeError as error:
        raise ValueError(f"byte {error.start} is not UTF-8; save the file as UTF-8") from None


def write_bytes(path: Path, content: bytes) -> None:
    """Replace the file in one move, so that it is never half written."""
    if path.is_file() and path.read_bytes() == content:
        return
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.{os.getpid()}.partial")
    try:
        partial.write_bytes(content)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    """Write UTF-8 with the line ends as they are, whatever the locale."""
    write_bytes(path, text.encode("utf-8"))
