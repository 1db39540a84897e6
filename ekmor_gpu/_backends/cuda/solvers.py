"""Which of the device's solvers a back end may use, and what it has had to give up."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field


@dataclass(frozen=True)
class Solvers:
    """`names` are tried in turn. `failure` runs a self-test, and says why a solver or a feature cannot be used.

    With `is_under_test`, only the first way of the first solver is tried, and the host never helps.
    """

    names: Sequence[str]
    failure: Callable[[str], str | None]
    is_under_test: bool = False
    notes: list[str] = field(default_factory=list)

    def offers(self, feature: str) -> bool:
        """Whether one of cuDSS's quicker ways may be used."""
        if self.names[0] != "cudss":
            return False
        if why := self.failure(feature):
            self.note(f"The quicker way {feature} was left out: {why}.")
        return not why

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)
