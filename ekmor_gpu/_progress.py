"""Progress on standard error, for work that turns out to be long: a bar on a terminal, and else a line now and then."""

import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from math import inf
from typing import Any

# In seconds.
_BETWEEN_LINES = 10.0


class _AsLines:
    """A stream that gets each state of a bar as a line, and never one that wipes another."""

    def write(self, text: str) -> None:
        if text.strip():
            print(text.strip(), file=sys.stderr, flush=True)


class Progress:
    """Called with the work that has just been done. Without a bar it shows nothing."""

    def __init__(self, bar: Any = None) -> None:
        self._bar, self._turn = bar, threading.Lock()

    def __call__(self, count: int) -> None:
        if self._bar is not None:
            with self._turn:
                self._bar.update(count)

    def show_model(self, order: int, error: float) -> None:
        if self._bar is not None:
            self._bar.set_postfix_str(f"{order:,} states, error {error:.1e}", refresh=False)
            self(0)


@contextmanager
def progress_bar(label: str, total: int | None, unit: str, shown: bool) -> Iterator[Progress]:
    if not shown:
        yield Progress()
        return
    from tqdm import tqdm

    done = threading.Event()

    def tick() -> None:
        """One step can take a minute, and the clock shows that the run is alive."""
        while not done.wait(1.0):
            progress(0)

    pace: dict[str, Any] = {"delay": 1.0, "mininterval": 0.5}
    if not sys.stderr.isatty():
        words = "{desc}: {n_fmt}" + (" of {total_fmt}" if total else "") + " {unit}s after {elapsed}{postfix}"
        pace = {"delay": _BETWEEN_LINES, "mininterval": _BETWEEN_LINES, "file": _AsLines(), "bar_format": words}
    with tqdm(desc=label, total=total, unit=unit, miniters=0, smoothing=0, leave=False, maxinterval=inf, **pace) as bar:
        progress, ticker = Progress(bar), threading.Thread(target=tick, daemon=True)
        ticker.start()
        try:
            yield progress
        finally:
            done.set()
            ticker.join()
