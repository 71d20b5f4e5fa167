"""The ``fkcore`` command."""

import argparse
import io
import os
import signal
import sys
from collections.abc import Sequence
from pathlib import Path

from .. import __version__
from . import _notebooks
from ._files import UsageError


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status: 1 if a notebook failed, 2 for a bad request."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")  # a console need not be UTF-8
    options = _parser().parse_args(_shield_values(sys.argv[1:] if arguments is None else arguments))
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        return _reproduce(options)
    except (UsageError, OSError) as error:
        print(f"fkcore: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("\nInterrupted. Unfinished notebooks changed nothing.", file=sys.stderr)
        return 130
    finally:
        signal.signal(signal.SIGTERM, previous)


def _shield_values(arguments: Sequence[str]) -> list[str]:
    """Keep argparse from taking the value in ``-p k -1e-3`` for an option."""
    words = list(arguments)
    for i in range(2, len(words)):
        if words[i - 2] in ("-p", "--parameter") and words[i].startswith("-"):
            words[i] = words[i] if words[i].startswith("--") else " " + words[i]
    return words


def _positive(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"needs a whole number above 0, got {text!r}")
    return int(text)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="fkcore", description="Run the fkcore workbook.")
    parser.add_argument("--version", action="version", version=f"fkcore {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    run = commands.add_parser("reproduce", help="run the notebooks and check their claims")
    add = run.add_argument
    add("notebooks", nargs="*", metavar="NOTEBOOK", help="numbers or names; by default, all")
    add(
        "-p",
        "--parameter",
        nargs=2,
        action="append",
        default=[],
        metavar=("NAME", "VALUE"),
        help="change a parameter in each chosen notebook that has it; results go to runs/",
    )
    add("--quick", action="store_true", help="small sizes; results go to runs/quick")
    add("--out", type=Path, metavar="DIR", help="write here instead of figures/ or runs/")
    add("--refresh", action="store_true", help="also store the outputs in the notebooks themselves")
    add(
        "--jobs",
        type=_positive,
        metavar="N",
        help="notebooks at a time (default: a core each, to 4)",
    )
    add("--timeout", type=_positive, default=3600, metavar="S", help="seconds allowed to a cell")
    add("--workbook", type=Path, metavar="DIR", help="the folder that holds notebooks/")
    return parser


def _reproduce(options: argparse.Namespace) -> int:
    from ._reproduce import reproduce

    home = (options.workbook or Path.cwd()).resolve()
    workbook = home if options.workbook or _notebooks.is_workbook(home) else _notebooks.shipped()
    return reproduce(
        _notebooks.choose(workbook, options.notebooks),
        home,
        out=options.out,
        requested=[(name, text.strip()) for name, text in options.parameter],
        quick=options.quick,
        refresh=options.refresh,
        jobs=options.jobs or min(os.cpu_count() or 1, 4),
        timeout=options.timeout,
    )
