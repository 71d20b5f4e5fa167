"""The one progress display of a call, and the flag that stops its threads."""

import html
import math
import sys
import threading
import time
import uuid
from concurrent.futures import CancelledError
from typing import Any

import numpy as np

_PATIENCE = 2.0  # seconds before the display appears unasked
_BETWEEN_UPDATES = 0.2  # seconds


def _kernel() -> Any:
    """The Jupyter kernel that runs this code, if one does."""
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return getattr(shell, "kernel", None)


def someone_is_watching() -> bool:
    """True in a terminal and in Jupyter. Papermill and nbval tell the kernel that nobody types."""
    if kernel := _kernel():
        return bool(kernel.get_parent().get("content", {}).get("allow_stdin"))
    return sys.stderr is not None and sys.stderr.isatty()


class _TerminalLine:
    """A line of standard error, written over and at last wiped."""

    def __init__(self) -> None:
        from tqdm import tqdm

        self._line = tqdm(bar_format="{desc}", leave=False, dynamic_ncols=True)

    def show(self, words: str, share: float | None) -> None:
        self._line.set_description_str(words)

    def clear(self) -> None:
        self._line.close()


class _CellOutput:
    """An output of the running cell, updated in place. A widget would leave an error when saved.

    It goes straight to the front end, so that a cell which captures its output still shows it.
    """

    def __init__(self, kernel: Any) -> None:
        self._kernel, self._cell = kernel, kernel.get_parent()
        self._id, self._kind = uuid.uuid4().hex, "display_data"

    def show(self, words: str, share: float | None) -> None:
        bar = "<progress>" if share is None else f'<progress value="{share:.3f}">'
        self._send({"text/plain": words, "text/html": f"{bar}</progress> {html.escape(words)}"})

    def clear(self) -> None:
        self._send({})

    def _send(self, data: dict[str, str]) -> None:
        content = {"data": data, "metadata": {}, "transient": {"display_id": self._id}}
        kind, self._kind = self._kind, "update_display_data"
        self._kernel.session.send(self._kernel.iopub_socket, kind, content, parent=self._cell)


class Display:
    """Says what a call is doing, over all its runs. ``progress`` is the call's option."""

    def __init__(self, call: str = "", progress: bool | None = False) -> None:
        self.shown = someone_is_watching() if progress is None else progress
        self.activity = ""  # in a user's words; a method may name its stages
        self.so_far = ""  # the estimate of the latest run that had one
        self._call, self._started = call, time.monotonic()
        self._due = self._started + (0 if progress else _PATIENCE)
        self._output: _TerminalLine | _CellOutput | None = None
        self._thread, self._lock = threading.current_thread(), threading.Lock()

    def update(self, monitor: "Monitor") -> None:
        """Only the call's own thread opens the output, since it alone knows the cell."""
        now = time.monotonic()
        if now < self._due or not (self._output or threading.current_thread() is self._thread):
            return
        with self._lock:
            if not self.shown:
                return
            self._due = now + _BETWEEN_UPDATES
            if self._output is None:
                self._output = _CellOutput(kernel) if (kernel := _kernel()) else _TerminalLine()
            share = monitor.share
            done = f"{monitor.moves:,} moves" if share is None else f"{share:.0%}"
            parts = [f"{self._call}: {monitor.stage}", done, monitor.so_far or self.so_far]
            seconds = f" ({now - self._started:.0f} s)"
            self._output.show(", ".join(filter(None, parts)) + seconds, share)

    def close(self) -> None:
        with self._lock:
            self.shown = False
            if self._output:
                self._output.clear()


class Monitor:
    """Counts the moves of one run, from any thread. Sent to another process, it goes quiet."""

    def __init__(
        self, display: Display | None = None, stage: str = "", total: int | None = None
    ) -> None:
        self._display, self.stage, self._total = display, stage, total
        self._lock, self._closed = threading.Lock(), False
        self._log_sum, self._replicates = -math.inf, 0
        self.moves = self._finished_moves = 0

    def include(self, log_estimates: np.ndarray, moves: int) -> None:
        """Add a finished block to the estimate so far. Another process's moves show only now."""
        self._log_sum = np.logaddexp(self._log_sum, np.logaddexp.reduce(log_estimates))
        self._replicates += len(log_estimates)
        self._finished_moves += moves
        self.moves = max(self.moves, self._finished_moves)

    @property
    def share(self) -> float | None:
        return min(self.moves / self._total, 1) if self._total else None

    @property
    def so_far(self) -> str:
        if not self._log_sum > -math.inf:
            return ""
        log = self._log_sum - math.log(self._replicates)
        return "so far " + (f"{math.exp(log):.3g}" if abs(log) < 700 else f"exp({log:.5g})")

    def __reduce__(self) -> tuple[Any, ...]:
        return Monitor, ()

    def advance(self, moves: int) -> None:
        if self._closed:
            raise CancelledError
        if self._display and self._display.shown:
            with self._lock:
                self.moves += moves
            self._display.update(self)

    def refresh(self) -> None:
        if self._display and self._display.shown:
            self._display.update(self)

    def close(self) -> None:
        """Make every thread that is still running stop at its next step."""
        self._closed = True
        if self._display:
            self._display.so_far = self.so_far or self._display.so_far
