"""Which steps show that an alarm was a false one."""

from types import SimpleNamespace

import numpy as np
import pytest

from safe_shield.supervision.monitor import Monitor
from safe_shield.supervision.trail import Applied, Trail

# One entry, which the twin has met between -1 and 1, and in which it errs by up to 0.01.
LIMITS = np.array([[0.01], [0.0], [1.0], [-1.0], [1.0]])
TWIN = SimpleNamespace(estimate=SimpleNamespace(limits=LIMITS, model=SimpleNamespace(lead=0)))


def steps_to_pardon(monitor, position, error=0.0):
    trail = Trail(state := np.array([position]))
    for step in range(1, 1001):
        trail.add(Applied(0, False, True), state)
        monitor.check_next(expected=state + error)
        if monitor.pardons(TWIN, trail):
            return step
    return None


@pytest.mark.parametrize(
    ("position", "error", "steps"),
    [(0.0, 0.0, 250), (0.0, 0.1, None), (2.0, 0.0, None), (2.0, 0.1, None)],
)
def test_only_steps_that_match_where_the_twin_has_been_take_an_alarm_back(position, error, steps):
    assert steps_to_pardon(Monitor(1), position, error) == steps


def test_a_second_alarm_takes_twice_as_long_to_take_back():
    monitor = Monitor(1)
    assert [steps_to_pardon(monitor, 0.0, error) for error in (0.0, 0.1, 0.0)] == [250, None, 500]
