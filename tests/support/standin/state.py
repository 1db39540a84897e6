"""What the stand-in device counts and remembers, and the faults that a test may give it."""

from collections import Counter
from types import SimpleNamespace


class State:
    def __init__(self):
        self.allocations = {}  # address: bytes
        self.reset()

    def reset(self):
        self.counts = Counter()
        self.handles = {}
        self.device, self.stream = 0, SimpleNamespace(ptr=0)
        self.capacity = 8 * 2**30
        self.reported_free = None  # more than there is, as when another process takes memory meanwhile
        self.faults = {}  # solver: a function that spoils its solutions, or "memory"
        self.streams_used = set()

    @property
    def used(self):
        return sum(list(self.allocations.values()))

    def spoil(self, solver, solution):
        fault = self.faults.get(solver)
        return fault(solution) if callable(fault) else solution


state = State()
