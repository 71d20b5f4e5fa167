"""The command line's grammar. reproduce.py reads it before anything is installed."""

import argparse
import re
from collections.abc import Sequence
from pathlib import Path

# For each thing that the command can do instead of running, the options that still apply.
_APPLY = {
    "list": {"notebooks"},
    "test": {"notebooks", "jobs", "passed_on"},
    "lab": {"notebooks", "passed_on"},
    "book": {"out"},
    "handout": {"notebooks"},
    "setup": set(),
}
_SPELLING = {
    "notebooks": "a choice of notebooks",
    "parameter": "-p",
    "passed_on": "anything after --",
    **{name: f"--{name}" for name in ("sweep", "quick", "out", "refresh", "jobs", "timeout")},
}
_EXAMPLES = """examples:
  %(prog)s                           every notebook, at the papers' sizes, into figures/
  %(prog)s 01 splitting --quick      two notebooks, at small sizes
  %(prog)s 01 -p particles 1e5       a changed parameter; figures/ is left alone
  %(prog)s 01 --sweep alpha 0.5 1 2  a run for each value, and one table of them all
  %(prog)s --lab -- --port 8890      what follows -- goes to JupyterLab, or to pytest
"""


def parse(arguments: Sequence[str], version: str) -> argparse.Namespace:
    """Read the arguments of ``fkcore``."""
    if arguments and arguments[0] == "reproduce":
        return _parse_reproduce(_reproduce_parser("fkcore reproduce")[0], arguments[1:])
    parser = argparse.ArgumentParser(prog="fkcore", description="The fkcore workbook.")
    parser.add_argument("--version", action="version", version=f"fkcore {version}")
    commands = parser.add_subparsers(dest="command", required=True)
    commands.add_parser("reproduce", help="run the notebooks and check their claims")
    init = commands.add_parser("init", help="copy the notebooks out to edit; overwrites nothing")
    init.add_argument("folder", type=Path, metavar="DIR", help="receives notebooks/ and docs/")
    return parser.parse_args(arguments)


def parse_launcher(arguments: Sequence[str]) -> argparse.Namespace:
    """Read the arguments of reproduce.py."""
    parser, modes = _reproduce_parser("python reproduce.py")
    text = "only make .venv, with the development tools too, and print its interpreter"
    modes.add_argument("--setup", action="store_true", help=text)
    return _parse_reproduce(parser, arguments)


def _reproduce_parser(name: str) -> tuple[argparse.ArgumentParser, argparse._ActionsContainer]:
    parser = argparse.ArgumentParser(
        prog=name,
        usage="%(prog)s [NOTEBOOK ...] [options]",
        description="Run the notebooks, save their figures and check their claims.",
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    add = parser.add_argument
    add("notebooks", nargs="*", metavar="NOTEBOOK", help="numbers or names; by default, all")
    text = "change a parameter in each chosen notebook that has it; results go under runs/"
    add("-p", "--parameter", nargs=2, action="append", metavar=("NAME", "VALUE"), help=text)
    text = "run one notebook for each value of a parameter; writes sweep.csv and sweep.png"
    add("--sweep", nargs="+", action="append", metavar=("NAME", "VALUE"), help=text)
    add("--quick", action="store_true", help="small sizes and no PDFs, into runs/quick")
    add("--out", type=Path, metavar="DIR", help="write here instead of figures/, runs/ or book/")
    add("--refresh", action="store_true", help="also store the outputs in the notebooks themselves")
    add("--jobs", type=_positive, metavar="N", help="notebooks at a time (one a core, 4 at most)")
    add("--timeout", type=_positive, metavar="SECONDS", help="time allowed to one cell (3600)")
    add("--workbook", type=Path, metavar="DIR", help="the folder that holds notebooks/")
    modes = parser.add_argument_group("instead of running").add_mutually_exclusive_group()
    add = modes.add_argument
    add("--list", action="store_true", help="show the notebooks, their sources and parameters")
    add("--test", action="store_true", help="run pytest, and compare the outputs with nbval")
    add("--lab", action="store_true", help="open JupyterLab on the first notebook")
    add("--book", action="store_true", help="build the static site into book/")
    add("--handout", type=Path, metavar="DIR", help="copy the notebooks without their solutions")
    return parser, modes


def _parse_reproduce(parser: argparse.ArgumentParser, given: Sequence[str]) -> argparse.Namespace:
    words = list(given)
    end = words.index("--") if "--" in words else len(words)
    for i in range(end):  # argparse would take the value in "-p k -1e-3" for an option
        is_value = i >= 2 and words[i - 2] in ("-p", "--parameter") and words[i][:2] != "--"
        if re.match(r"-\.?\d", words[i]) or (is_value and words[i][:1] == "-"):
            words[i] = " " + words[i]
    options = parser.parse_intermixed_args(words[:end])
    options.command, options.passed_on = "reproduce", words[end + 1 :]
    options.parameter = [(name, text.strip()) for name, text in options.parameter or []]
    mode = next((mode for mode in _APPLY if getattr(options, mode, None)), None)
    allowed = _APPLY[mode] if mode else _SPELLING.keys() - {"passed_on"}
    for name, spelling in _SPELLING.items():
        if getattr(options, name) and name not in allowed:
            parser.error(f"{spelling} does not apply to {f'--{mode}' if mode else 'a plain run'}")
    if options.sweep:
        if len(options.sweep) > 1 or len(options.sweep[0]) < 2:
            parser.error("give --sweep once, with a name and its values: --sweep alpha 0.5 1 2")
        if options.refresh:
            parser.error("--refresh stores the outputs at default parameters; drop --sweep")
        options.sweep = [word.strip() for word in options.sweep[0]]
    return options


def _positive(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"needs a whole number above 0, got {text!r}")
    return int(text)
