"""What the stand-in device counts and remembers, and the faults that a test may give it."""

import threading
import time
from collections import Counter
from contextlib import contextmanager
from functools import wraps


class Stream:
    def __init__(self, ptr):
        self.ptr = ptr

    def synchronize(self):
        state.counts["synchronisation"] += 1
        for workspace in list(state.handles.values()):
            if getattr(workspace, "busy_on", None) == self.ptr:
                workspace.busy_on = None


class _OfThread(threading.local):
    """As in CUDA, each thread starts on device 0 and the null stream."""

    device, stream, depth = 0, Stream(0), 0


class State:
    def __init__(self):
        self.allocations = {}  # address: bytes
        self.reset()

    def reset(self):
        self.counts = Counter()
        self.launched = Counter()  # by the kernel's name
        self.handles = {}
        self.thread = _OfThread()
        self.capacity, self.peak = 8 * 2**30, 0
        self.reported_free = None  # more than there is, as when another process takes memory meanwhile
        self.faults = {}  # solver: a function that spoils its solutions, "memory", or the widest panel that fits
        self.streams_used, self.devices_used = set(), set()
        self.analysed = Counter()  # (pattern, kind of data): how often an order was searched for
        self.analyses = []  # each matrix that cuDSS analysed, and the kind of order that it had to find, if any
        self.factored = []  # the matrices that cuSOLVER was given
        self.seconds = 0.0  # inside device calls

    @property
    def used(self):
        return sum(list(self.allocations.values()))

    def spoil(self, solver, solution):
        fault = self.faults.get(solver)
        return fault(solution) if callable(fault) else solution


state = State()


def device_call(function, is_launch=True):
    """Its time counts as the device's."""

    @wraps(function)
    def timed(*arguments, **options):
        thread, start = state.thread, time.perf_counter()
        state.counts["operation"] += is_launch and not thread.depth
        thread.depth += 1
        try:
            return function(*arguments, **options)
        finally:
            thread.depth -= 1
            if not thread.depth:
                state.seconds += time.perf_counter() - start

    return timed


@contextmanager
def device(number):
    before, state.thread.device = state.thread.device, number
    try:
        yield
    finally:
        state.thread.device = before


@contextmanager
def alone_in(workspace, stream):
    """A solver's workspace serves one thread at a time, and one stream until that has been waited for."""
    assert stream == state.thread.stream.ptr, "the handle is not on the current stream"
    assert not getattr(workspace, "entered", False), "two threads are in one workspace"
    assert getattr(workspace, "busy_on", None) in (None, stream), "two streams are in one workspace"
    state.streams_used.add(stream)
    state.devices_used.add(state.thread.device)
    workspace.entered, workspace.busy_on = True, stream
    try:
        if threading.active_count() > 1:
            # Lets another thread in, if nothing keeps it out.
            time.sleep(1e-5)
        yield
    finally:
        workspace.entered = False
