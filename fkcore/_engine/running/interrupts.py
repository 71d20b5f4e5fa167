"""Ctrl-C as a few lines: where the user's own code was, and none of the frames beneath it."""

import sysconfig
from types import TracebackType

from ..validation.checks import PACKAGE

_LIBRARIES = (PACKAGE, *(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")))


def is_interrupt(error: BaseException | None) -> bool:
    """Within a kernel, Ctrl-C comes out as the cause of a SystemError."""
    while isinstance(error, SystemError):
        error = error.__cause__
    return isinstance(error, KeyboardInterrupt)


def brief_interrupt(error: BaseException, call: str, has_checkpoint: bool) -> KeyboardInterrupt:
    """What to raise in place of ``error``."""
    entries, entry = [], error.__traceback__
    while entry:
        entries.append(entry)
        entry = entry.tb_next
    kept = None
    for entry in reversed(entries):
        if not entry.tb_frame.f_code.co_filename.startswith(_LIBRARIES):
            kept = TracebackType(kept, entry.tb_frame, entry.tb_lasti, entry.tb_lineno)
    again = "Make the same call again to go on from its checkpoint."
    remedy = again if has_checkpoint else "With checkpoint=, a stopped call can go on later."
    return KeyboardInterrupt(f"{call} was stopped. {remedy}").with_traceback(kept)
