"""A thread for the work that a control loop must not wait for."""

import queue
import threading
import time
import weakref
from collections.abc import Callable

_BREATH = 2e-4  # Seconds that the thread may keep Python's interpreter lock.


class _Local(threading.local):
    since: float | None = None  # When one of the shield's own threads last let go of the lock.


_local = _Local()


def in_background() -> bool:
    """Tell whether this is one of the shield's own threads."""
    return _local.since is not None


def yield_to_caller() -> None:
    """In the background thread, let a control loop have the interpreter. Elsewhere, do nothing.

    Python by itself takes 5 ms to pass the lock on, which is a quarter of a 50 Hz period.
    """
    if (since := _local.since) is not None and time.perf_counter() - since > _BREATH:
        time.sleep(1e-6)
        _local.since = time.perf_counter()


class Background:
    """Calls a method, in a thread of its own, whenever it is woken. It ends with the method's owner."""

    def __init__(self, method: Callable[[], object]) -> None:
        self._calls: queue.SimpleQueue[threading.Event | None] = queue.SimpleQueue()
        wake = self._calls.put
        self._method = weakref.WeakMethod(method, lambda _: wake(None))
        self._thread = threading.Thread(target=self._run, name="safe-shield", daemon=True)
        self._thread.start()

    @property
    def alive(self) -> bool:
        """False in a forked child, which inherits no threads."""
        return self._thread.is_alive()

    def wake(self) -> None:
        """Ask for a call, and return at once."""
        if self._calls.empty():
            self._calls.put(None)

    def wait(self) -> None:
        """Ask for a call, and return when it is over."""
        self._calls.put(done := threading.Event())
        while self.alive and not done.wait(0.5):
            pass

    def _run(self) -> None:
        while True:
            done = self._calls.get()
            if (method := self._method()) is None:
                return
            _local.since = time.perf_counter()
            try:
                method()
            except Exception as error:  # There is no caller to tell, and the next call may succeed.
                details = (type(error), error, error.__traceback__, self._thread)
                threading.excepthook(threading.ExceptHookArgs(details))
            del method
            if done is not None:
                done.set()
