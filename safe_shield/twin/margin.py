"""The look-ahead's margin, from how much closer real recoveries came than the twin forecast.

A recovery's slack is the number of steps by which it could have begun later. Flying it again on the
twin gives the forecast slack. Adding the errors that the twin made on its real steps, one by one,
gives the real slack. The difference is its shortfall: a near miss has a large one, and needs no crash.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from safe_shield.simulation.recovery import RECOVERED
from safe_shield.twin.estimate import Downhill, Estimate
from safe_shield.twin.memory import Window, single_steps
from safe_shield.twin.model import EXACT, LEAD, difference
from safe_shield.twin.simulators import Simulators

_MOST_STEPS = 6.0  # With more, the look-ahead would grant less than the map alone.
_WORST = 4  # Twice as many as set the margin.


class Recovery(NamedTuple):
    """The first steps of a real recovery, its success, its stretch's number, and its shortfall."""

    steps: Window
    recovered: bool
    number: int
    shortfall: float | None = None  # Until it is tested.
    stale: bool = False  # Whether that was on an earlier model.
    foreseen: bool = False  # Whether the step before it, which the look-ahead allowed, may be at fault.


def retested(
    simulators: Simulators, estimate: Estimate, recoveries: Sequence[Recovery], downhill: Downhill
) -> list[Recovery]:
    """Test the new recoveries, and then the stale ones for as long as one of them is among the worst."""
    results = [
        _tested(simulators, estimate, each, downhill) if each.shortfall is None else each
        for each in recoveries
    ]
    while True:
        worst = np.argsort([-(each.shortfall or 0.0) for each in results], kind="stable")[:_WORST]
        if not (due := [at for at in worst if results[at].stale]):
            return results
        for at in due:
            results[at] = _tested(simulators, estimate, results[at]._replace(stale=False), downhill)


def _tested(
    simulators: Simulators, estimate: Estimate, recovery: Recovery, downhill: Downhill
) -> Recovery:
    """Return a recovery with its shortfall against the estimate's model."""
    model, (states, commands, _) = estimate.model, recovery.steps
    errors = simulators.errors(model, single_steps([recovery.steps]))[:, 0].copy()
    if recovery.recovered and (np.abs(errors) < EXACT * estimate.scale).all():
        return recovery._replace(shortfall=0.0)
    dynamics, lead = simulators.open(model).dynamics, model.lead
    # The last command before the hand-over is the one that a later hand-over would have held.
    past = commands[LEAD - max(lead, 1) : LEAD]
    onward = dynamics.fly(model, states[0], np.vstack([past, past[-1]]), len(past), False)
    reached = onward[1][-1]
    harm = downhill(states[0], difference(reached, states[0]), estimate.error)

    def succeeds(steps: float, disturbance: np.ndarray) -> bool:
        start, held = estimate.worsened(states[0], reached, past, lambda *_: harm, steps)
        return dynamics.fly(model, start, held, len(past), True, 0, disturbance)[0] == RECOVERED

    if not (recovery.recovered or succeeds(0.0, errors[:0])):
        if not recovery.foreseen or estimate.roughness < EXACT:  # The twin was not asked, or now knows.
            return recovery._replace(shortfall=0.0)
        # The error of the agent's last step used up all the margin that there was, and more.
        return recovery._replace(shortfall=recovery.shortfall or estimate.hold)

    def slack(most: float, disturbance: np.ndarray) -> float:
        low, high = most * succeeds(most, disturbance), most
        while high - low > 0.05 + 0.05 * low:
            middle = (low + high) / 2
            low, high = (middle, high) if succeeds(middle, disturbance) else (low, middle)
        return low

    # The look-ahead hands over with a slack between the margin and a step more. No more is at stake.
    forecast = slack(estimate.hold, errors[:0])
    real = slack(forecast, errors) if recovery.recovered else -0.5 * bool(forecast)
    # Any error was in the recovery itself, so a later model that foresees a failure has explained it.
    return recovery._replace(shortfall=forecast - real, foreseen=False)


def margin(estimate: Estimate, recoveries: Sequence[Recovery], since_alarm: float = math.inf) -> float:
    """Return the margin in steps, for a twin that has been tested on these recoveries.

    Args:
        since_alarm: Stretches of real steps since a false alarm, which costs a step for a while.
    """
    shortfalls = sorted(each.shortfall or 0.0 for each in recoveries)
    seen = 1.25 * sum(shortfalls[-2:]) / 2  # A quarter more than the two worst.
    # Errors that few recoveries have shown may be larger than any so far. The allowance for them is
    # higher while the twin is untested, and fades as more recoveries show one, as they do under noise.
    shown = sum(each > 0.15 for each in shortfalls)
    # Noise that the simulator has too is no fault of the model's, and holds no surprise.
    unexplained = min(max(estimate.relative_error / estimate.noise - 1, 0), 1) if estimate.noise else 1
    unseen = 0.5 ** (len(shortfalls) / 10) + 1.3 * 0.5 ** (shown / 12) * unexplained
    # Any error beyond rounding calls for it: a model that is all but exact still errs in a tumble.
    inexact = min(max(estimate.roughness / EXACT - 1, 0), 1)
    steps = math.hypot(seen, unseen * inexact, 0.5 ** (since_alarm / 20))
    return min(round(20 * steps) / 20, _MOST_STEPS)  # Coarsely, since each change goes to all workers.
