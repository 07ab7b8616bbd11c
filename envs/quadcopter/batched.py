"""Many quadcopter runs in one compiled call, for fitting and for the twin."""

from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np

from safe_shield.envs.quadcopter import room as indoors
from safe_shield.envs.quadcopter.physics import (
    advance,
    band_speeds,
    is_level_and_still,
    long_kernel,
    normalize_angles,
    pid_speeds,
)
from safe_shield.envs.quadcopter.tasks import has_hit
from safe_shield.protocols import Recoveries
from safe_shield.simulation.recovery import CRASHED, RECOVERED, TIMEOUT
from safe_shield.simulation.simulator import EnvSimulator
from safe_shield.system import System
from safe_shield.twin.model import Model, actuate, correct

_AS_BUILT, _CALM = Model({}, np.ones(4)), np.empty((0, 12))


@long_kernel
def _commands(actions: np.ndarray, band: float) -> np.ndarray:
    speeds = np.empty((len(actions), 4))
    for step in range(len(actions)):
        band_speeds(actions[step], band, speeds[step])
    return speeds


@long_kernel
def backup_speeds(state: np.ndarray, room: bool, out: np.ndarray) -> None:
    """Write to `out` the motor speeds of the room's backup, or of the open air's."""
    if room:
        indoors.brake_speeds(state, out)
    else:
        pid_speeds(state, out)


@long_kernel
def is_recovered(state: np.ndarray, room: bool) -> bool:
    """Tell whether that backup is done."""
    return indoors.is_standing(state) if room else is_level_and_still(state)


@long_kernel
def _fly(
    start: np.ndarray,
    commands: np.ndarray,
    lead: int,
    limit: int,
    plant: tuple[float, float, bool, int],
    actuators: np.ndarray,
    residual: np.ndarray,
    disturbance: np.ndarray,
    record: bool,
) -> tuple[int, int, np.ndarray]:
    """Apply all but the first `lead` commands, then the backup for up to `limit` steps.

    Returns the outcome, the backup's steps, and the states: the backup's too only if `record`.
    """
    if (
        len(start) != 12
        or commands.shape[1] != 4
        or len(actuators) not in (6, 22)
        or lead > len(commands)
    ):
        raise ValueError("the quadcopter takes states of 12 numbers and commands of 4")
    (mass, max_lift, room, settle_steps), given = plant, len(commands)
    line, path = np.empty((given + limit, 4)), np.empty((given - lead + limit + 1, 12))
    line[:given], path[0] = commands, start
    normalize_angles(path[0])
    held, speeds, settled, at = np.empty(4), np.empty(4), 0, 0
    outcome = TIMEOUT if limit else RECOVERED
    if limit and given == lead and has_hit(path[0], room):
        return CRASHED, 0, path[:1].copy()
    for step in range(given + limit):
        if step >= given:
            backup_speeds(path[at], room, line[step])
        actuate(line, step, actuators, held, speeds)
        if step < lead:
            continue
        advance(path[at], speeds, mass, max_lift, path[at + 1])
        if len(residual):
            correct(residual, path[at], speeds, path[at + 1])
        if 0 <= step - given < len(disturbance):
            for entry in range(12):
                path[at + 1, entry] += disturbance[step - given, entry]
        at += 1
        if has_hit(path[at], room):
            outcome = CRASHED
            break
        settled = settled + 1 if step >= given and is_recovered(path[at], room) else 0
        if settled >= settle_steps:
            outcome = RECOVERED
            break
    return (
        outcome,
        max(at + lead - given, 0),
        path[: (at if record else min(at, given - lead)) + 1].copy(),
    )


class QuadcopterSimulator:
    """The batched `Simulator` for one quadcopter env. It releases the GIL, so threads suit it."""

    def __new__(cls, system: System, env: gym.Env) -> Any:
        # Motors that remember, and noise, are the env's own business.
        effects = any(getattr(env.unwrapped, name, 0) for name in ("lag", "delay", "noise"))
        return EnvSimulator(system, env) if effects else super().__new__(cls)

    def __init__(self, system: System, env: gym.Env) -> None:
        self.limit, self.settle_steps = system.recovery_limit, system.settle_steps
        self.mass, self.max_lift, self.band = map(env.get_wrapper_attr, ("mass", "max_lift", "band"))
        self.room = bool(env.get_wrapper_attr("room"))

    def __reduce__(self) -> tuple[Any, ...]:
        return object.__new__, (QuadcopterSimulator,), vars(self)

    def _run(
        self,
        model: Model,
        state: np.ndarray,
        commands: np.ndarray,
        lead: int,
        limit: int,
        record: bool,
        disturbance: np.ndarray = _CALM,
    ) -> tuple[int, int, np.ndarray]:
        plant = (self.mass, self.max_lift, self.room, self.settle_steps)
        return _fly(
            state, commands, lead, limit, plant, model.actuators, model.residual, disturbance, record
        )

    def commands(self, actions: Any) -> np.ndarray:
        """Return the (steps, 4) motor speeds for a sequence of the agent's actions."""
        return _commands(np.array(actions, np.float64).reshape(len(actions), 4), self.band)

    def fly(
        self,
        model: Model,
        state: np.ndarray,
        commands: np.ndarray,
        lead: int,
        recover: bool,
        glance: int = 0,
        disturbance: np.ndarray = _CALM,
    ) -> tuple[int, np.ndarray]:
        """See `safe_shield.twin.dynamics.Dynamics`."""
        limit = recover * min(glance or self.limit, self.limit)
        outcome, _, path = self._run(model, state, commands, lead, limit, glance > 0, disturbance)
        return outcome, path

    def explore(self, starts: np.ndarray, actions: Sequence[Any]) -> tuple[list[np.ndarray], np.ndarray]:
        runs = [
            self.fly(_AS_BUILT, start, self.commands(sequence), 0, False)
            for start, sequence in zip(np.array(starts, np.float64), actions, strict=True)
        ]
        return [path for _, path in runs], np.array([outcome == CRASHED for outcome, _ in runs], bool)

    def recover(self, states: np.ndarray, record: bool = False) -> Recoveries:
        none = np.empty((0, 4))
        runs = [
            self._run(_AS_BUILT, x, none, 0, self.limit, record)
            for x in np.array(states, np.float64, order="C")
        ]
        outcomes, steps = np.array([run[:2] for run in runs], np.int64).reshape(-1, 2).T
        return Recoveries(outcomes, steps, [run[2] for run in runs] if record else [])
