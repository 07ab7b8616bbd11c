"""Holding back Ctrl-C, and a request to terminate, until something that must not stop is over."""

import signal
import threading
from typing import Any

_SIGNALS = (signal.SIGINT, signal.SIGTERM)


class Uninterrupted:
    """Inside `with`, the first of each signal waits until the end. A second one does not."""

    aborted = False

    def __enter__(self) -> "Uninterrupted":
        self._held: list[tuple[int, Any]] = []
        self._handlers: dict[int, Any] = {}
        if threading.current_thread() is threading.main_thread():  # No other thread gets signals.
            for number in _SIGNALS:
                if signal.getsignal(number) not in (None, signal.SIG_IGN):
                    self._handlers[number] = signal.signal(number, self._hold)
        return self

    def _hold(self, number: int, frame: Any) -> None:
        again = any(number == earlier for earlier, _ in self._held)
        self._held.append((number, frame))
        if again:
            self.aborted = True
            self.__exit__()

    def __exit__(self, *_: object) -> None:
        while self._handlers:
            number, handler = self._handlers.popitem()
            if signal.getsignal(number) == self._hold:  # Or else the user has set another meanwhile.
                signal.signal(number, handler)
        held, self._held = self._held, []
        for number, frame in held:
            # Raising it again would write to the wake-up file a second time, which asyncio listens on.
            handler = signal.getsignal(number)
            handler(number, frame) if callable(handler) else signal.raise_signal(number)


def has_own_ctrl_c_handler() -> bool:
    """Tell whether the program has set a handler for Ctrl-C, which is then not ours to replace."""
    handler = signal.getsignal(signal.SIGINT)
    return callable(handler) and handler is not signal.default_int_handler


def leave_ctrl_c_to_parent() -> None:
    """In a worker process, ignore Ctrl-C, so that the parent can gather its feedback and close it."""
    if threading.current_thread() is threading.main_thread() and not has_own_ctrl_c_handler():
        signal.signal(signal.SIGINT, lambda *_: None)
