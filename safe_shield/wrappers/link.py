"""Where one wrapper's events go: to its shield, or to the shield's owner in another process."""

import multiprocessing
import os
from typing import TYPE_CHECKING

from safe_shield.core.feedback import Event
from safe_shield.core.rules import Decisions, Guidance
from safe_shield.errors import warn
from safe_shield.interrupts import leave_ctrl_c_to_parent
from safe_shield.map.thresholds import strictest_threshold

if TYPE_CHECKING:
    from safe_shield.shield import Shield

_LONG_EPISODE = 5000  # Steps after which the twin no longer waits for a reset, and learns in a thread.


class Link:
    """One wrapper's line to its shield."""

    def __init__(self, shield: "Shield") -> None:
        self.shield = shield
        self._outbox: list[Event] | None = None  # There is one if the shield is a worker's copy.
        self._told_threshold = 0.0
        self._unstudied = 0

    def send(self, event: Event) -> None:
        """Pass an event on, without waiting."""
        shield = self.shield
        if self._outbox is not None:
            self._outbox.append(event)
            return
        shield.submit(event)
        if event.steps is not None and shield.twin is not None:
            self._unstudied += len(event.steps.actions) - event.steps.known
            if self._unstudied > _LONG_EPISODE and not event.ends_episode:
                shield.wake()
        if event.outcome is not None and (
            shield.home_process != os.getpid() or multiprocessing.current_process().daemon
        ):
            warn(
                "this process adapts its own copy of the shield, so the copies will drift apart. "
                "Wrap the vector env in safe_shield.agents.VecSharedShield (Stable-Baselines3) or "
                "safe_shield.SharedShieldVectorEnv (Gymnasium), or pass adapt=False"
            )

    def warn(self, message: str) -> None:
        """Give a warning here and, from a worker, in the shield's own process too."""
        if self._outbox is not None:
            self._outbox.append(Event(warning=f"in a worker, {message}"))
        warn(message)

    def catch_up(self) -> None:
        """Let the map adapt, now that a recovery is over."""
        if self._outbox is None:
            self.shield.catch_up()

    def learn(self) -> None:
        """Let the twin learn, now that no episode is running."""
        self._unstudied = 0
        if self._outbox is None:
            self.shield.learn()

    def sync(
        self,
        owner: tuple[int, int],
        decisions: Decisions | None,
        guidance: Guidance | None,
        fingerprint: str | None,
    ) -> list[Event] | None:
        """See `SafetySupervisorWrapper.sync_shield`."""
        shield = self.shield
        if owner == (os.getpid(), id(shield)):
            return []
        if fingerprint is not None and fingerprint != shield.fingerprint:
            return None
        if self._outbox is None and owner[0] != os.getpid():
            leave_ctrl_c_to_parent()
        changed = self._outbox is not None and shield.threshold != self._told_threshold
        events, self._outbox = self._outbox or [], []
        if changed:  # It was set on this copy, by whatever route, and the owner must hear of it.
            events.append(Event(threshold=shield.threshold))
        if decisions is not None:
            shield.decisions = decisions
        if guidance is not None:
            shield.guidance = guidance
        if changed:
            shield.threshold = min(events[-1].threshold or 0.0, strictest_threshold(shield.rules.table))
        self._told_threshold = shield.threshold
        return events
