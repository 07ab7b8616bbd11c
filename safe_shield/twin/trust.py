"""Whether decisions may rest on the twin."""

import enum
from dataclasses import dataclass


class Trust(enum.Enum):
    """Each value is the sentence that says so."""

    TRUSTED = "trusted"
    LEARNING = "not trusted yet: it needs more steps, or livelier ones"
    CHANGED = "not trusted: the plant has changed, and it needs steps of the plant as it is now"
    INACCURATE = (
        "not trusted: it predicts badly; declare the parameters that differ, or improve the simulator"
    )
    UNRECOVERABLE = "not trusted: by its account the backup cannot save the plant, even from its start"
    UNAVAILABLE = "not in use"


@dataclass
class Doubts:
    """All that can overrule the trust which an estimate has earned.

    The twin has one. So has each supervisor, since other plants that share its shield may still match.

    Attributes:
        problem: Why the simulator cannot be used. Empty if it can.
        alarm: The latest epoch that the plant has stopped matching.
    """

    problem: str = ""
    alarm: int = -1

    def trust(self, earned: Trust, epoch: int) -> Trust:
        """Return what is left of the trust that an epoch's estimate has `earned`."""
        if self.problem:
            return Trust.UNAVAILABLE
        return Trust.CHANGED if self.are_about(epoch) else earned

    def are_about(self, epoch: int) -> bool:
        """Tell whether there has been an alarm in an epoch, or since."""
        return epoch <= self.alarm
