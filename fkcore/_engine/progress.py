"""The progress bar, and the flag that stops threads."""

import math
import sys
import threading
import time
import warnings
from concurrent.futures import CancelledError
from typing import Any

import numpy as np

_PATIENCE = 2.0  # seconds before a bar appears unasked


def _someone_is_watching() -> bool:
    """True in a terminal and in Jupyter. Papermill and nbval tell the kernel that nobody types."""
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    if kernel := getattr(shell, "kernel", None):
        return bool(kernel.get_parent().get("content", {}).get("allow_stdin"))
    return sys.stderr is not None and sys.stderr.isatty()


class Monitor:
    """Counts the moves of one call, from any thread. Sent to another process, it goes quiet."""

    def __init__(
        self,
        progress: bool | None = False,
        total: int | None = None,
        moves: int = 0,
        stage: str = "",
        earlier: str = "",
        started: float | None = None,
    ) -> None:
        """``earlier`` is the estimate of the stages before, and ``started`` when the call did."""
        self._shown = _someone_is_watching() if progress is None else progress
        self._show_at = (started or time.monotonic()) + (0 if progress else _PATIENCE)
        self._total, self._moves, self._bar = total, moves, None
        self._lock, self._closed = threading.Lock(), False
        self.stage, self._earlier = stage, earlier
        self._log_sum, self._replicates = -math.inf, 0

    def include(self, log_estimates: np.ndarray) -> None:
        """Add some replicates to the estimate so far."""
        self._log_sum = np.logaddexp(self._log_sum, np.logaddexp.reduce(log_estimates))
        self._replicates += len(log_estimates)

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
        if self._shown:
            with self._lock:
                self._moves += moves
            if self._bar is not None or threading.current_thread() is threading.main_thread():
                self.refresh()

    def refresh(self) -> None:
        if self._shown and time.monotonic() >= self._show_at:
            with self._lock:
                bar = self._bar = self._open_bar() if self._bar is None else self._bar
                bar.set_postfix_str(self.so_far or self._earlier, refresh=False)
                bar.update(self._moves - bar.n)

    def _open_bar(self) -> Any:
        with warnings.catch_warnings(action="ignore"):  # tqdm's complaint if widgets are missing
            from tqdm.auto import tqdm
        return tqdm(
            desc=self.stage,
            postfix=self.so_far or self._earlier,
            total=self._total,
            initial=self._moves,
            unit=" moves",
            unit_scale=True,
            leave=False,
        )

    def close(self) -> None:
        """Remove the bar, and make every thread that is still running stop at its next step."""
        self._closed = True
        if self._bar is not None:
            self._bar.close()
