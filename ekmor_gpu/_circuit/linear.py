"""A constant plus multiples of voltages and currents: what a linear expression evaluates to."""

from dataclasses import dataclass
from typing import Any

from ekmor_gpu._errors import NotLinear

# ("v", node), ("v", node, node) or ("i", element).
Signal = tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Linear:
    """Any operation but those below raises NotLinear."""

    gains: dict[Signal, float]
    constant: float = 0.0

    @staticmethod
    def of(value: "Linear | float") -> "Linear":
        return value if isinstance(value, Linear) else Linear({}, value)

    def __add__(self, other: "Linear | float") -> "Linear":
        other = Linear.of(other)
        sums = {signal: self.gains.get(signal, 0.0) + gain for signal, gain in other.gains.items()}
        return Linear(self.gains | sums, self.constant + other.constant)

    def __mul__(self, other: "Linear | float") -> "Linear":
        factor = float(other)
        return Linear({signal: gain * factor for signal, gain in self.gains.items()}, self.constant * factor)

    def __sub__(self, other: "Linear | float") -> "Linear":
        return self + other * -1.0

    def __rsub__(self, other: float) -> "Linear":
        return self * -1.0 + other

    def __truediv__(self, other: "Linear | float") -> "Linear":
        return self * (1 / float(other))

    def _refuse(self, *others: Any) -> Any:
        raise NotLinear("a value depends on a voltage or a current, and not as a constant gain.")

    __radd__, __rmul__ = __add__, __mul__
    __float__ = __bool__ = __abs__ = __rtruediv__ = __eq__ = __ne__ = __lt__ = __gt__ = __le__ = __ge__ = _refuse
    __trunc__ = __round__ = _refuse
