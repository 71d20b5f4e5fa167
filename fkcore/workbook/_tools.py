"""Starting pytest and JupyterLab in this interpreter's environment."""

import contextlib
import importlib.util
import json
import os
import signal
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path
from urllib.parse import quote

from . import _notebooks, _saving
from ._files import UsageError, json_text, write_text


def batch_environment(scratch: Path) -> dict[str, str]:
    """The environment in which a notebook gives the same outputs for everybody."""
    # Sums in BLAS change with its thread count, and the notebooks already share out the cores.
    threads = ("OMP_NUM", "OPENBLAS_NUM", "MKL_NUM", "VECLIB_MAXIMUM")
    environment = os.environ | {f"{name}_THREADS": "1" for name in threads}
    environment["IPYTHONDIR"] = str(scratch)  # without the user's start-up scripts
    environment.pop("MPLBACKEND", None)  # a kernel then chooses the inline one
    return environment


def require(extra: str, *modules: str) -> None:
    """Refuse, with the remedy, if an optional dependency is missing."""
    lacking = [module for module in modules if importlib.util.find_spec(module) is None]
    if lacking:
        raise UsageError(
            f"--{extra} needs {', '.join(lacking)}. Install fkcore with its '{extra}' extra: "
            f'pip install ".[{extra}]" in a checkout.'
        )


def test(
    workbook: Path, notebooks: Sequence[Path], library: bool, jobs: int, passed_on: Sequence[str]
) -> int:
    """Run nbval on `notebooks`; with `library`, a checkout's tests and doctests too."""
    require("test", "pytest", "xdist")
    targets = [path.relative_to(workbook).as_posix() for path in notebooks]
    if library and (workbook / "fkcore").is_dir():
        targets += ["tests", "fkcore"]
    command = [sys.executable, "-m", "pytest", "--nbval", "--nbval-current-env"]
    command += ["-p", "fkcore.workbook._nbval"]
    if jobs > 1 and len(targets) > 1:
        # The cells of one notebook must meet one kernel.
        command += ["-n", str(jobs), "--dist", "loadfile"]
    with tempfile.TemporaryDirectory(prefix="fkcore-", ignore_cleanup_errors=True) as scratch:
        environment = batch_environment(Path(scratch))
        return _wait([*command, *targets, *passed_on], workbook, environment)


def lab(workbook: Path, notebook: Path, passed_on: Sequence[str]) -> int:
    """Open JupyterLab on `notebook`, with this interpreter as its Python 3 kernel."""
    for each in _notebooks.paths_in(workbook):
        _save_as_plain_utf8(each)
    address = quote(f"/lab/tree/notebooks/{notebook.name}")
    command = [sys.executable, "-m", "jupyterlab", f"--LabApp.default_url={address}"]
    command.append(f"--ServerApp.root_dir={workbook}")
    # An installed fkcore has enabled it already, but this may be a checkout on the path.
    command.append(f"--ServerApp.jpserver_extensions={_saving.__name__}=True")
    if hasattr(os, "geteuid") and os.geteuid() == 0:  # as in most containers
        command.append("--allow-root")
    with tempfile.TemporaryDirectory(prefix="fkcore-", ignore_cleanup_errors=True) as scratch:
        # First on Jupyter's path, so that no "python3" kernel of the user's can shadow it.
        kernel = [sys.executable, "-m", "ipykernel_launcher", "-f", "{connection_file}"]
        spec = {"argv": kernel, "display_name": "Python 3", "language": "python"}
        write_text(Path(scratch, "kernels", "python3", "kernel.json"), json_text(spec))
        path = os.pathsep.join(filter(None, [scratch, os.environ.get("JUPYTER_PATH")]))
        return _wait([*command, *passed_on], workbook, os.environ | {"JUPYTER_PATH": path})


def _save_as_plain_utf8(path: Path) -> None:
    """JupyterLab opens nothing else, and its first save would do the same."""
    content = path.read_bytes()
    if (encoding := json.detect_encoding(content)) != "utf-8":
        with contextlib.suppress(UnicodeDecodeError):  # one damaged file must not bar the rest
            write_text(path, content.decode(encoding))
            print(f"Saved {path} as UTF-8 without a byte-order mark, as JupyterLab needs.")


def _wait(command: list[str], folder: Path, environment: dict[str, str]) -> int:
    """Run a program that answers Ctrl-C by itself, and pass on a request to terminate."""
    with subprocess.Popen(command, cwd=folder, env=environment) as process:
        previous = signal.signal(signal.SIGTERM, lambda number, frame: process.terminate())
        try:
            while process.poll() is None:
                with contextlib.suppress(KeyboardInterrupt):
                    process.wait()
        finally:
            signal.signal(signal.SIGTERM, previous)
    return process.returncode
