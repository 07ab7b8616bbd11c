"""Noticing that the real plant crashes far more often than the fit's bound allows."""

import math
from dataclasses import dataclass

from safe_shield.core.feedback import Event
from safe_shield.settings import USUAL_CRASH_RATE
from safe_shield.simulation.recovery import RECOVERED

_TIMES = 10  # The rate that it listens for is so many times the bound.
# The log-odds of that rate against the bound, for an alarm: about four crashes close together.
_ODDS = math.log(1000)


@dataclass
class CrashWatch:
    """A CUSUM test over trials, each of which is a hand-over, a crash, or an episode with neither.

    Attributes:
        score: The log-odds of the higher rate, since they were last even. An alarm lasts until they are.
        alarms: How many there have been. Each lasts longer than the one before.
        counted: Whether the episode under way has had its trial.
    """

    score: float = 0.0
    alarmed: bool = False
    alarms: int = 0
    counted: bool = False

    def hear(self, event: Event, bound: float) -> str:
        """Take in an event, and return the warning if it raises the alarm."""
        happened = event.lead_up is not None
        is_trial = happened or (event.ends_episode and not self.counted)
        self.counted = (self.counted or happened) and not event.ends_episode
        if event.staged or not is_trial:
            return ""
        bound = max(bound, USUAL_CRASH_RATE)
        high = min(_TIMES * bound, (1 + bound) / 2)
        if happened and event.outcome != RECOVERED:
            self.score += math.log(high / bound)
        elif bound < 1:
            self.score = max(self.score + math.log((1 - high) / (1 - bound)), 0.0)
        self.alarmed &= self.score > 0
        if self.alarmed:  # However many crashes there were, a plant that is mended is let go again.
            self.score = min(self.score, _ODDS * self.alarms)
        if self.alarmed or self.score < _ODDS:
            return ""
        self.alarmed, self.alarms = True, self.alarms + 1
        self.score = _ODDS * self.alarms
        return (
            f"the plant crashes far more often than the report's bound of {bound:.2%}: it has a danger "
            "that the simulator lacks, or the backup does not hold it. Stop, and look at the plant"
        )
