"""What the twin knows of the plant at one moment. All of it is data, so it can travel and be saved."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from safe_shield.twin.model import EXACT, UNLIMITED, Model, difference, relative
from safe_shield.twin.trust import Trust

# The margin is in time, but an error need not lie along the motion. So for each step of it a rollout
# also begins this many of the twin's errors further down the map's slope.
_ERRORS_PER_STEP = 3.0

# (state, its motion in a step, the twin's error) -> the most harmful offset that is one error long.
Downhill = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]


def along_motion(state: np.ndarray, motion: np.ndarray, error: np.ndarray) -> np.ndarray:
    """The `Downhill` for where no map shows a slope."""
    slope = np.divide(motion, error, out=np.zeros(len(state)), where=error > 0)
    return error * slope / (np.linalg.norm(slope) or 1.0)


@dataclass(frozen=True, eq=False)
class Estimate:
    """A model, and how far it can be trusted.

    Attributes:
        epoch: Alarms and resets before it was made. An alarm ends the trust in a whole epoch.
        error: (state size,) root mean square error up to 5 steps ahead, on held-out steps.
        roughness: The error as a share of the usual motion, over all steps and with its outliers.
        scale: (state size,) the usual motion in as many steps. It is `UNLIMITED` for context.
        tolerance: (2, state size) the error of one step above which the plant may have changed: a
            part for noise, and a part that grows with the motion's violence.
        familiar: (2, state size) the lowest and highest values at which that was measured.
        hold: Steps for which the look-ahead takes an action to be held: 1, and the margin.
        rest: The command that the actuators hold before an episode.
        starts: (n, state size) states in which the agent gets control.
        rollout_steps: Those of a typical recovery on the twin.
        noise: The `relative_error` that the simulator's own random draws account for.
        pushes: (k, state size) the twin's errors at their bad end, along the axes in which it errs most.
        clearances: (k, state size) offsets toward failure, by which a corrected rescue must miss it.
        followed: (2, commands) the lowest and highest commands that such a rescue may count on.
    """

    model: Model
    trust: Trust
    epoch: int
    error: np.ndarray
    roughness: float
    scale: np.ndarray
    tolerance: np.ndarray
    familiar: np.ndarray
    hold: float
    rest: np.ndarray
    starts: np.ndarray
    rollout_steps: float
    noise: float
    pushes: np.ndarray
    clearances: np.ndarray
    followed: np.ndarray

    @property
    def trusted(self) -> bool:
        return self.trust is Trust.TRUSTED

    @property
    def relative_error(self) -> float:
        """The error as a share of the usual motion, as a root mean square over the entries."""
        return relative(self.error, self.scale)

    @property
    def margin(self) -> np.ndarray:
        """(state size,) the most by which a rollout begins off the state. Zero for an exact twin."""
        return (self.hold - 1) * _ERRORS_PER_STEP * self.error

    @property
    def context(self) -> np.ndarray:
        """(state size,) true for the entries that stay still or jump, such as obstacles and goals."""
        return self.scale == UNLIMITED

    @cached_property
    def pushes_both_ways(self) -> list[np.ndarray]:
        """A push to each side along each axis.

        A corrected agent lives on the edge, and may creep along it, where a margin in time is none.
        """
        return [side * push for push in self.pushes for side in (1, -1)]

    @cached_property
    def held_longer(self) -> "Estimate":
        """The estimate with a margin in time of at least a step."""
        return replace(self, hold=max(self.hold, 2.0))

    @cached_property
    def wary_model(self) -> Model:
        """The model with actuators that go no further than they are counted on to."""
        return self.model.within(self.followed)

    @cached_property
    def limits(self) -> np.ndarray:
        """`tolerance`, `scale` and `familiar` in one array, as the monitor takes them."""
        return np.vstack([self.tolerance, self.scale, self.familiar])

    def carried_on(self, state: np.ndarray, reached: np.ndarray) -> np.ndarray:
        """Return where a step's motion leads in as many more as the margin has."""
        return reached if self.hold == 1 else reached + (self.hold - 1) * difference(reached, state)

    def worsened(
        self,
        state: np.ndarray,
        reached: np.ndarray,
        commands: np.ndarray,
        downhill: Downhill,
        steps: float | None = None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the state and the commands of a rollout that is late by `steps`, or else the margin.

        Args:
            reached: Where the last of `commands` takes the state in a step.
        """
        steps = self.hold - 1 if steps is None else steps
        if not steps:
            return state, commands
        (whole, part), motion = divmod(steps, 1), difference(reached, state)
        held = np.concatenate([commands, *[commands[-1:]] * int(whole)])
        harm = (
            downhill(state, motion, self.error) if self.roughness >= EXACT and self.error.any() else 0.0
        )
        return state + part * motion + steps * _ERRORS_PER_STEP * harm, held
