"""The words in which a supervisor says who is in control."""

import enum
from collections.abc import Callable
from typing import Any, NamedTuple

from safe_shield.core.feedback import Event
from safe_shield.errors import warn


class Phase(enum.Enum):
    """Who is in control, and why. docs/reference/running.md has the table of transitions."""

    STARTING = "no state has been seen since reset"
    AGENT = "the agent acts"
    RECOVERING = "the backup acts, and the outcome is open"
    HOLDING = "the backup has recovered, and acts until the state is open"
    LOST = "the backup acts until reset, after a crash or a timeout"


class Decision(NamedTuple):
    """What to do in one control period.

    Attributes:
        action: What to apply: the agent's own action, or the backup's, in the backup's units.
        backup: Which of the two it is.
        safety: Γ_d of the state.
        recovery: "", or on the call at which a recovery ends, "recovered", "crashed" or "timeout".
        corrected: Whether `action` takes the place of a vetoed one for this period alone. It is in the
            agent's units, unless `backup` is true.
    """

    action: Any
    backup: bool
    safety: float
    recovery: str
    corrected: bool = False


class Driver(NamedTuple):
    """How a loop of the library's own, such as the wrapper's, differs from a user's.

    Attributes:
        send: Gets the events, in place of the shield and its background thread.
        resumes: Whether the agent goes on after a recovery. If not, that need not end in an open state.
        warn: Gets the warnings.
    """

    send: Callable[[Event], None]
    resumes: bool
    warn: Callable[[str], None] = warn
