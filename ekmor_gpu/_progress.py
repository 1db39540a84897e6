"""Progress bars on standard error, for work that turns out to be long."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager


@contextmanager
def progress_bar(label: str, total: int, unit: str, shown: bool) -> Iterator[Callable[[int], object]]:
    if not shown:
        yield lambda count: None
        return
    from tqdm import tqdm

    done, turn = threading.Event(), threading.Lock()

    def advance(count: int) -> None:
        with turn:
            bar.update(count)

    def tick() -> None:
        """One step can take a minute, and the clock shows that the run is alive."""
        while not done.wait(1.0):
            advance(0)

    with tqdm(
        desc=label, total=total, unit=unit, delay=1.0, mininterval=0.5, miniters=0, smoothing=0, leave=False
    ) as bar:
        ticker = threading.Thread(target=tick, daemon=True)
        ticker.start()
        try:
            yield advance
        finally:
            done.set()
            ticker.join()
