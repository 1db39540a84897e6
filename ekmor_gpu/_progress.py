"""Progress bars on standard error, for work that turns out to be long."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager


@contextmanager
def progress_bar(label: str, total: int, unit: str, shown: bool) -> Iterator[Callable[[int], object]]:
    if not shown:
        yield lambda count: None
        return
    from tqdm import tqdm

    with tqdm(desc=label, total=total, unit=unit, delay=1.0, mininterval=0.5, leave=False) as bar:
        yield bar.update
