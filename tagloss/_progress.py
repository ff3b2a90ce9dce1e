"""A progress bar for work that turns out to be long."""

from __future__ import annotations

import sys
import time
from contextvars import ContextVar
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from tqdm import tqdm

SECONDS_BEFORE_PROGRESS = 2.0
_OUTERMOST: ContextVar[Progress | None] = ContextVar("progress", default=None)


class Progress:
    """Counts steps inside a ``with`` block, and shows them once it has taken two seconds.

    There is one bar at a time: work inside another's block only keeps that one's clock running.
    """

    def __init__(self, label: str, total: int | None = None, *, shown: bool = True) -> None:
        self._label = label
        self._total = total
        self._shown = shown
        self._start = time.monotonic()
        self._done = 0
        self._bar: tqdm | None = None
        self._outer: Progress | None = None

    def __enter__(self) -> Progress:
        self._outer = _OUTERMOST.get()
        if self._outer is None and self._shown:
            self._token = _OUTERMOST.set(self)
        else:
            self._token = _OUTERMOST.set(self._outer)
        return self

    def __call__(self, steps: int = 1) -> None:
        """Count some more steps."""
        self._done += steps
        if self._outer is not None:
            self._outer(0)
        elif self._bar is not None:
            self._bar.update(steps)
        elif self._shown and time.monotonic() - self._start >= SECONDS_BEFORE_PROGRESS:
            self._bar = self._open_bar()

    def __exit__(self, *error: object) -> None:
        _OUTERMOST.reset(self._token)
        if self._bar is not None:
            self._bar.close()

    def _open_bar(self) -> tqdm:
        # Most work is short, and need not wait for this import.
        from tqdm import tqdm

        return tqdm(
            desc=self._label,
            total=self._total,
            initial=self._done,
            # A log file keeps every redrawing.
            mininterval=0.2 if sys.stderr.isatty() else 5,
            unit=" steps",
            leave=False,
            miniters=0,
        )
