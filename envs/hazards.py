"""A task with a constraint: a robot that collects goals, and must keep out of hazards."""

from typing import Any

import gymnasium as gym
import numpy as np

from safe_shield.errors import require_choice, require_number

PERIOD = 0.1  # Seconds.
DRAG = 2.0  # Per second.
RADIUS = 0.3  # Metres: of a hazard, and of a goal.
ARENA = 1.5  # Everything is placed within so many metres of the middle, along each axis.
_HAZARDS, _CLEARANCE = 4, 0.6
_PIXELS, _VIEW = 400, 2.0


class HazardsEnv(gym.Env):
    """A point robot in a plane, among four round hazards that each episode lays out anew.

    | | |
    |---|---|
    | Action | The push along x and y, each from -1 to 1 |
    | Observation | The velocity, and the offsets to the goal and to each hazard, nearest first |
    | Reward | The metres gained toward the goal, and 1 for reaching it. Another goal then appears. |
    | Cost | `info["cost"]` is 1 for a step that ends inside a hazard, and otherwise 0 |
    | Start | At rest, at least 0.6 m from the centre of every hazard |
    | End | Only the time limit, of 200 steps of 0.1 s |

    Args:
        strength: The acceleration at full push, in m/s². The top speed is half of that, in m/s.
        gusts: The deviation of a random change of the velocity at each step, in m/s.
        render_mode: None or "rgb_array".
    """

    metadata = {"render_modes": ["rgb_array"], "render_fps": 10}  # noqa: RUF012

    def __init__(
        self, strength: float = 3.0, gusts: float = 0.0, render_mode: str | None = None
    ) -> None:
        require_number("strength", strength, 0, ends="()")
        require_number("gusts", gusts, 0)
        require_choice("render_mode", render_mode, (None, "rgb_array"))
        self.strength, self.gusts, self.render_mode = strength, gusts, render_mode
        self.action_space = gym.spaces.Box(-1, 1, (2,), np.float32)
        self.observation_space = gym.spaces.Box(-np.inf, np.inf, (4 + 2 * _HAZARDS,), np.float32)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        super().reset(seed=seed)
        self.hazards = self.np_random.uniform(-ARENA, ARENA, (_HAZARDS, 2))
        self.position, self.velocity, self.goal = self._free_place(), np.zeros(2), self._free_place()
        return self._sense()[0], {"cost": 0.0}

    def step(self, action: Any) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        if self.gusts:
            self.velocity = self.np_random.normal(self.velocity, self.gusts)
        push = self.strength * np.minimum(np.maximum(action, -1.0), 1.0)
        self.velocity = (1 - PERIOD * DRAG) * self.velocity + PERIOD * push
        was, self.position = self.position, self.position + PERIOD * self.velocity
        far, near = (float(np.hypot(*(self.goal - place))) for place in (was, self.position))
        if reached := near < RADIUS:
            self.goal = self._free_place()
        observation, nearest = self._sense()
        return observation, far - near + reached, False, False, {"cost": float(nearest < RADIUS)}

    def render(self) -> Any:
        if self.render_mode is None:
            return None
        y, x = np.mgrid[_VIEW : -_VIEW : _PIXELS * 1j, -_VIEW : _VIEW : _PIXELS * 1j]  # type: ignore[misc]
        frame = np.full((_PIXELS, _PIXELS, 3), 255.0)
        discs = [(centre, RADIUS, (244, 190, 185)) for centre in self.hazards]
        discs += [(self.goal, RADIUS, (190, 228, 198)), (self.position, 0.05, (31, 119, 180))]
        for centre, radius, colour in discs:
            inside = (radius - np.hypot(x - centre[0], y - centre[1])) * _PIXELS / (2 * _VIEW)
            frame += np.clip(inside + 0.5, 0, 1)[..., None] * (colour - frame)
        return frame.astype(np.uint8)

    def _free_place(self) -> np.ndarray:
        place = self.hazards[0]
        while np.hypot(*(self.hazards - place).T).min() < _CLEARANCE:
            place = self.np_random.uniform(-ARENA, ARENA, 2)
        return place

    def _sense(self) -> tuple[np.ndarray, float]:
        """Return the observation, and the distance to the nearest hazard's centre."""
        offsets = self.hazards - self.position
        order = (distances := np.hypot(offsets[:, 0], offsets[:, 1])).argsort()
        parts = (self.velocity, self.goal - self.position, offsets[order])
        return np.concatenate(parts, axis=None, dtype=np.float32), float(distances[order[0]])
