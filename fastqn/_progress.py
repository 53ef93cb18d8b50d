"""Progress of a long run on standard error: a bar on a terminal, plain lines in a log."""

import sys
import threading
import time
from datetime import timedelta
from typing import Self

# Seconds before the first report, and between reports.
_ON_TERMINAL = (1.0, 0.1)
_IN_LOG = (10.0, 30.0)
_BAR_WIDTH = 24


class Progress:
    """Counts work from any thread. A short run prints nothing."""

    def __init__(self, shown: bool) -> None:
        self._terminal = sys.stderr is not None and sys.stderr.isatty()
        first, self._interval = _ON_TERMINAL if self._terminal else _IN_LOG
        self._due = time.monotonic() + first if shown and sys.stderr else float("inf")
        self._lock = threading.Lock()
        self._drawn = False
        self.begin("", 1, "")

    def begin(self, stage: str, total: float, unit: str) -> None:
        """Start a new stage, which has `total` units of work."""
        self._stage, self._total, self._unit = stage, total, unit
        self._done, self._began = 0.0, time.monotonic()

    def add(self, amount: float) -> None:
        with self._lock:
            self._done += amount
            if (now := time.monotonic()) >= self._due:
                self._due = now + self._interval
                self._report(max(now - self._began, 1e-9))

    def count(self, share: float) -> None:
        """For a stage with no known total: one more unit is done, and about this share of all."""
        self._total = (self._done + 1) / min(max(share, 1e-3), 0.99)
        self.add(1)

    def _report(self, elapsed: float) -> None:
        share = min(self._done / self._total, 1.0)
        left = timedelta(seconds=round(min(elapsed * (1 - share) / max(share, 1e-12), 1e9)))
        rate = self._done / elapsed
        text = f"{share:4.0%}, {rate:,.{int(rate < 10)}f} {self._unit}/s, {left} left"
        if self._terminal:
            bar = ("#" * round(_BAR_WIDTH * share)).ljust(_BAR_WIDTH, "-")
            sys.stderr.write(f"\r{self._stage} [{bar}] {text}\x1b[K")
            self._drawn = True
        else:
            sys.stderr.write(f"fastqn: {self._stage} {text}\n")
        sys.stderr.flush()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._due = float("inf")
            if self._drawn:
                sys.stderr.write("\r\x1b[K")
