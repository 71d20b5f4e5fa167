"""An environment of its own for each peer, whose pins would clash with ours."""

import os
import subprocess
import sys
import venv
from pathlib import Path

FOLDER = Path(__file__).resolve().parent / ".peers"


def peer_python(name: str, requirements: list[str]) -> Path:
    """The interpreter of an environment that holds ``requirements``, made at the first call."""
    home = FOLDER / name
    python = home / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
    finished = home / "requirements.txt"  # written last, so an interrupted set-up starts again
    wanted = "\n".join(requirements)
    if not finished.exists() or finished.read_text(encoding="utf-8") != wanted:
        print(f"Installing {', '.join(requirements)} into {home}", file=sys.stderr)
        venv.create(home, clear=True, with_pip=True)
        (FOLDER / ".gitignore").write_text("*\n", encoding="utf-8")
        subprocess.run([python, "-m", "pip", "install", "--quiet", *requirements], check=True)
        finished.write_text(wanted, encoding="utf-8")
    return python
