"""The ``fkcore`` command. Each branch imports only what it needs, to start quickly."""

import argparse
import errno
import io
import os
import shlex
import signal
import sys
from collections.abc import Sequence
from pathlib import Path

from .. import __version__
from .._engine.running.limits import usable_cores
from . import _options
from ._files import UsageError


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status: 1 if a notebook failed, 2 for a bad request."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")  # a console need not be UTF-8
    options = _options.parse(sys.argv[1:] if arguments is None else arguments, __version__)
    # jsonschema, under nbformat, would spend a second on this optional grammar of addresses.
    sys.modules.setdefault("rfc3987_syntax", None)  # type: ignore[arg-type]
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        return _dispatch(options)
    except BrokenPipeError:  # as in "--list | head"
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except (UsageError, OSError) as error:
        print(f"fkcore: {_explained(error)}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("\nInterrupted. What had not finished has changed nothing.", file=sys.stderr)
        return 130
    finally:
        signal.signal(signal.SIGTERM, previous)


def _dispatch(options: argparse.Namespace) -> int:
    from . import _copies, _notebooks, _tools

    if options.command == "init":
        return _copies.copy_out(_notebooks.choose(_notebooks.shipped(), []), options.folder)
    home = (options.workbook or Path.cwd()).resolve()
    if home.name == "notebooks" and _notebooks.is_workbook(home.parent):
        home = home.parent
    workbook = home if options.workbook or _notebooks.is_workbook(home) else _notebooks.shipped()
    paths = _notebooks.choose(workbook, options.notebooks)
    jobs = options.jobs or min(usable_cores(), 4)
    if workbook != home and (options.lab or options.refresh):
        raise UsageError("this would edit the installed notebooks; first copy them: fkcore init .")
    if options.list:
        print("\n\n".join(_notebooks.load(path).describe() for path in paths))
        return 0
    if options.handout:
        return _copies.copy_out(paths, options.handout, solutions=False)
    if options.test:
        return _tools.test(workbook, paths, not options.notebooks, jobs, options.passed_on)
    if options.lab:
        return _tools.lab(workbook, paths[0], options.passed_on)
    if options.book:
        from ._book import build

        return build(workbook, home / "figures", (options.out or home / "book").resolve())
    _mention_repeats(options.parameter)
    how = {"out": options.out, "requested": options.parameter, "quick": options.quick}
    how |= {"jobs": jobs, "timeout": options.timeout or 3600}
    if options.sweep:
        from ._sweep import sweep

        return sweep(paths, home, options.sweep, **how)
    from ._reproduce import reproduce

    return reproduce(paths, home, refresh=options.refresh, **how)


def _mention_repeats(requested: Sequence[tuple[str, str]]) -> None:
    for name, last in dict(requested).items():
        if len(texts := dict.fromkeys(text for other, text in requested if other == name)) > 1:
            print(
                f"-p {name} is given more than once, and only the last value, {last}, is run. "
                f"To run each: {shlex.join(['--sweep', name, *texts])}"
            )


def _explained(error: Exception) -> str:
    if not isinstance(error, OSError) or error.errno not in (errno.ENOSPC, errno.EDQUOT):
        return str(error)
    return (
        f"no room to write {error.filename or 'a file'}: the disk or your quota is full. What had "
        "not finished has changed nothing. Free some space, or use another disk: --out for "
        "results, TMPDIR for temporary files."
    )
