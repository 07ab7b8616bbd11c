"""Gymnasium's `LunarLander-v3` as a ready system, with a state that can be set.

The state has 30 entries: x, y, angle and their three rates for the body and then for each leg, whether
the body has touched the ground, and the terrain's 11 heights. Units are metres, radians and seconds.
"""

import functools
import importlib.util
import itertools
import math
from typing import Any

import gymnasium as gym
import numpy as np

from safe_shield.errors import require_choice, require_number
from safe_shield.system import System

_WIDTH, _SKY = 20.0, 40 / 3
_CORNERS = np.linspace(0, _WIDTH, 11)  # Of the terrain, along x.
_TOUCHED, _TERRAIN = 18, slice(19, 30)
_AROUND = (-2.0, 0.0, 2.0)
_GRAVITY = -10.0
_LOW, _THOROUGH = 1.2, 10  # Below this height, the solver gets so many times its iterations.


class _ColdSolver(gym.Wrapper):
    """Box2D starts each step from the last one's impulses, which no state could hold.

    Without them the usual iterations let the legs fold under a landing, so near the ground it gets more.
    """

    def reset(self, **keywords: Any) -> Any:
        result = self.env.reset(**keywords)
        env: Any = self.unwrapped

        def step(period: float, for_speeds: int, for_places: int) -> None:
            x, y = env.lander.position
            low = y - _ground(x, _heights(env)) < _LOW
            type(env.world).Step(env.world, period, for_speeds * (_THOROUGH if low else 1), for_places)

        env.world.warmStarting, env.world.Step = False, step
        return result


def make_lunar_lander(gravity: float = _GRAVITY, **keywords: Any) -> gym.Env:
    """Build a simulator of `LunarLander-v3`. `gravity` is in m/s², and negative."""
    require_number("gravity", gravity, -math.inf, 0, ends="()")
    if importlib.util.find_spec("Box2D") is None:
        raise ModuleNotFoundError("Box2D is an extra: install safe-shield with [box2d]")
    env: Any = gym.make("LunarLander-v3", **keywords)
    env.unwrapped.gravity = gravity  # Its constructor stops at -12, and a twin may try more.
    return _ColdSolver(env)


def _ground(x: float, heights: Any) -> float:
    """Return the terrain's height. This runs at every step, where `np.interp` is too slow."""
    place = max(0.0, min(1.0, x / _WIDTH)) * (len(heights) - 1)
    left = min(int(place), len(heights) - 2)
    return heights[left] + (place - left) * (heights[left + 1] - heights[left])


def _heights(env: Any) -> list[float]:
    return [env.sky_polys[0][0][1], *(polygon[1][1] for polygon in env.sky_polys)]


def _get_state(env: Any) -> list[float]:
    state = []
    for body in (env.lander, *env.legs):
        place, speed = body.position, body.linearVelocity
        state += [place.x, place.y, body.angle, speed.x, speed.y, body.angularVelocity]
    return [*state, env.game_over, *_heights(env)]


def _lay_terrain(env: Any, heights: list[float]) -> None:
    for fixture in list(env.moon.fixtures):
        if any(y for _, y in fixture.shape.vertices):  # The floor at y = 0 stays.
            env.moon.DestroyFixture(fixture)
    corners, env.sky_polys = list(zip(_CORNERS.tolist(), heights, strict=True)), []
    for left, right in itertools.pairwise(corners):
        env.moon.CreateEdgeFixture(vertices=[left, right], density=0, friction=0.1)
        env.sky_polys.append([left, right, (right[0], _SKY), (left[0], _SKY)])


def _set_state(env: Any, state: np.ndarray) -> None:
    if (heights := state[_TERRAIN].tolist()) != _heights(env):
        _lay_terrain(env, heights)
    for body, row in zip((env.lander, *env.legs), state[:_TOUCHED].reshape(3, 6).tolist(), strict=True):
        body.awake = False  # Restarts the timer by which a lander at rest has landed.
        body.awake, body.transform = True, (row[:2], row[2])
        body.linearVelocity, body.angularVelocity = row[3:5], row[5]
    env.game_over = bool(state[_TOUCHED] > 0.5)


def _features(state: np.ndarray) -> np.ndarray:
    x, y, angle, *rates = state[:6].tolist()
    heights = state[_TERRAIN].tolist()
    clearances = [y - _ground(x + aside, heights) for aside in _AROUND]
    return np.array([x, *clearances, math.sin(angle), math.cos(angle), *rates])


def _needs(state: np.ndarray) -> tuple[float, float]:
    """Return how much the main engine and the side engines are wanted, to level out and rise gently."""
    angle, sideways, climb, spin = state[2:6].tolist()
    tilt, lean = math.remainder(angle, math.tau), min(max(0.15 * sideways, -0.5), 0.5)
    lean /= 1 + min(climb, 0) ** 2 / 2  # A fall needs all the thrust.
    return 0.5 - 2 * climb if abs(tilt) < 1.2 else -1.0, 10 * (tilt - lean) + 4 * spin


def _hover(state: np.ndarray) -> np.ndarray:
    return np.array([min(max(need, -1.0), 1.0) for need in _needs(state)], np.float32)


def _hover_by_pulses(state: np.ndarray) -> int:
    lift, turn = _needs(state)  # Only one engine can fire at a time.
    if abs(turn) > max(lift, 0.5):
        return 3 if turn > 0 else 1
    return 2 if lift > 0 else 0


def _is_hovering(state: np.ndarray) -> bool:
    angle, sideways, climb, spin = state[2:6].tolist()
    return math.cos(angle) > 0.98 and abs(sideways) < 0.7 and -0.4 < climb < 0.7 and abs(spin) < 0.3


def _has_crashed(state: np.ndarray) -> bool:
    return bool(state[_TOUCHED] > 0.5 or not 0 < state[0] < _WIDTH)


def lunar_lander_system(continuous: bool = True) -> System:
    """Return `LunarLander-v3` under a backup that hovers, with variants of ±10% in gravity.

    A crash is the body on the ground, or leaving the screen. A landing is none. The real env can be any
    `gymnasium.make("LunarLander-v3")` with the same `continuous`. It needs the `box2d` extra.
    """
    require_choice("continuous", continuous, (False, True))
    make_env = functools.partial(make_lunar_lander, continuous=continuous)
    return System(
        make_env=make_env,
        controller=_hover if continuous else _hover_by_pulses,
        recovered=_is_hovering,
        failed=_has_crashed,
        get_state=_get_state,
        set_state=_set_state,
        features=_features,
        variants=tuple(functools.partial(make_env, share * _GRAVITY) for share in (0.9, 1.1)),
        parameters={"gravity": (-16.0, _GRAVITY, -4.0)},
        name="lunar-lander" if continuous else "lunar-lander-discrete",
    )
