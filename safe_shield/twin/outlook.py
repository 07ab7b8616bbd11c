"""`check_system`, with its word on whether a twin of the system could ever be trusted."""

import dataclasses
import functools
from typing import Any, NamedTuple

import numpy as np

from safe_shield.errors import warn
from safe_shield.simulation.checks import check_backup, check_plant
from safe_shield.simulation.explorer import draw_actions
from safe_shield.simulation.plants import open_session
from safe_shield.simulation.simulator import stepped_simulator
from safe_shield.system import System
from safe_shield.twin.assessment import MOST_ERROR, is_lively
from safe_shield.twin.model import relative, spread
from safe_shield.twin.simulators import SLOWEST_STEP, Simulators


class SystemCheck(NamedTuple):
    """What `check_system` found. Print it.

    Attributes:
        look_ahead: Whether a twin can earn trust, if the plant is like the simulator.
        why_not: Empty if it can.
        notes: How the state is read, what counts as a failure, and which entries are context.
    """

    look_ahead: bool
    why_not: str
    notes: tuple[str, ...]

    def __str__(self) -> str:
        verdict = "The look-ahead can be trusted, once the twin has seen the plant move."
        if not self.look_ahead:
            verdict = f"The look-ahead can never be trusted, since {self.why_not}."
        return "\n".join([verdict, *self.notes])


def check_system(system: System, *, horizon: int = 250) -> SystemCheck:
    """Try a system on its nominal simulator, and say whether its look-ahead can ever be trusted.

    `fit_shield` makes the same checks for faults. An exception from one of the system's own functions
    passes through, with a note that says which function it was.

    Args:
        horizon: Most steps in an exploring episode.

    Raises:
        BadSystemError: It names the first fault.
    """
    system, notes = check_plant(system, horizon)
    if system.controller is not None and system.recovered is not None:
        check_backup(system, horizon)
    if system.set_state is None:
        why_not = "the state cannot be set, or does not replay; give get_state and set_state"
        return SystemCheck(False, why_not, tuple(notes))
    with open_session(system, system.make_env, 0) as session:  # It keeps the global generators ours.
        if system.controller is None:  # No backup is flown.
            space = stepped_simulator(session.system, session.env).plant.action_space
            action = draw_actions(space, session.rng, 1)[0]
            system = dataclasses.replace(system, controller=functools.partial(_always, action))
        simulators = Simulators(system)
        why_not = _obstacle(simulators)
    if context := np.flatnonzero(simulators.context).tolist():
        named = system.describe_entries(context, len(simulators.context))
        notes.append(f"These stay still or jump, as a goal does, and count as context: {named}.")
    if why_not:
        warn(f"the look-ahead can never be trusted, since {why_not}")
    return SystemCheck(not why_not, why_not, tuple(notes))


def _always(action: Any, _: np.ndarray) -> Any:
    return action


def _obstacle(simulators: Simulators) -> str:
    """Say what would keep even a perfect twin of the simulator itself from trust."""
    if simulators.step_seconds > SLOWEST_STEP:
        return f"the simulator is too slow, at {1e3 * simulators.step_seconds:.0f} ms a step"
    probes, scale = simulators.probes, simulators.scale
    error = spread(simulators.noise(simulators.nominal, probes))
    if (share := relative(error, scale)) > MOST_ERROR:
        return (
            f"the simulator's own noise is {share:.0%} of its usual motion, and most in state entry "
            f"{np.argmax(error / scale)}; leave out of the state what only chance moves"
        )
    if not is_lively(probes, error, scale):
        return "most entries of the state hardly move under random actions; leave those out of it"
    return ""
