"""Holding back Ctrl-C, and a request to terminate, until something that must not stop is over."""

import signal
import threading
from typing import Any

_SIGNALS = (signal.SIGINT, signal.SIGTERM)


class Uninterrupted:
    """Inside `with`, the first of each signal waits until the end. A second one does not."""

    def __enter__(self) -> "Uninterrupted":
        self._held: list[int] = []
        self._handlers: dict[int, Any] = {}
        if threading.current_thread() is threading.main_thread():  # No other thread gets signals.
            for number in _SIGNALS:
                if signal.getsignal(number) not in (None, signal.SIG_IGN):
                    self._handlers[number] = signal.signal(number, self._hold)
        return self

    @property
    def waiting(self) -> bool:
        """Whether a signal has been held back."""
        return bool(self._held)

    def _hold(self, number: int, _: Any) -> None:
        self._held.append(number)
        if self._held.count(number) > 1:
            self.aborted = True
            self.__exit__()

    aborted = False

    def __exit__(self, *_: object) -> None:
        while self._handlers:
            signal.signal(*self._handlers.popitem())
        held, self._held = self._held, []
        for number in held:
            signal.raise_signal(number)


def leave_ctrl_c_to_parent() -> None:
    """In a worker process, ignore Ctrl-C, so that the parent can gather its feedback and close it."""
    if threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGINT, lambda *_: None)
