"""Other people's envs, each with what a user gives, a changed copy, and its own word on a crash."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

import safe_shield as ss
from safe_shield.envs import balancing


class OtherEnv(NamedTuple):
    """The module that it needs, its system, the changed copy, the test of a crash, and fit settings."""

    needs: str
    system: Callable[[], ss.System]
    make_real: Callable[[], gym.Env]
    has_crashed: Callable[[Any], bool]
    settings: dict[str, Any]


def one_line(env_id: str, **keywords: Any) -> Callable[[], ss.System]:
    return functools.partial(ss.System, functools.partial(gym.make, env_id, **keywords))


def heavier(env_id: str, **keywords: Any) -> gym.Env:
    env: Any = gym.make(env_id, **keywords)
    from mujoco import MjData, mj_setConst

    model = env.unwrapped.model
    model.body_mass[1] *= 1.15  # A denser torso, as the model's compiler would make it.
    model.body_inertia[1] *= 1.15
    mj_setConst(model, MjData(model))
    return env


heavier_hopper = functools.partial(heavier, "Hopper-v5")


def lander(continuous: bool) -> OtherEnv:
    return OtherEnv(
        "Box2D",
        one_line("LunarLander-v3", continuous=continuous),
        functools.partial(gym.make, "LunarLander-v3", continuous=continuous, gravity=-11.2),
        lambda env: env.game_over or not 0 < env.lander.position.x < 20,
        {},
    )


_HOVER = "PyFlyt.gym_envs:PyFlyt/QuadX-Hover-v4"
_CRAZYFLIE_PARTS = {
    "x": slice(0, 3),
    "v": slice(3, 6),
    "q": slice(6, 10),
    "w": slice(10, 13),
    "rotor_speeds": slice(13, 17),
}


def crazyflie(mass: float = 0.03) -> gym.Env:
    """rotorpy's quadrotor, with its motor noise on, and a reset that Gymnasium's wrappers can call."""
    from rotorpy.learning.quadrotor_environments import QuadrotorEnv
    from rotorpy.vehicles.crazyflie_params import quad_params

    class Crazyflie(QuadrotorEnv):
        def reset(self, seed: int | None = None, options: Any = None) -> Any:
            if seed is not None:
                np.random.seed(seed)  # noqa: NPY002 - rotorpy draws from it.
            return super().reset(seed=seed, options=options or {})

    return Crazyflie(
        control_mode="cmd_motor_speeds", quad_params=quad_params | {"mass": mass, "motor_noise_std": 100}
    )


def _crazyflie_state(env: Any) -> np.ndarray:
    return np.concatenate([env.vehicle_state[name] for name in _CRAZYFLIE_PARTS])


def _crazyflie_is_lost(state: np.ndarray) -> bool:
    return bool(np.abs(state[:3]).max() > 4 or np.abs(state[10:13]).max() > 100)


def crazyflie_system() -> ss.System:
    from rotorpy.controllers.quadrotor_control import SE3Control
    from rotorpy.vehicles.crazyflie_params import quad_params

    control = SE3Control(quad_params)
    still = dict.fromkeys(("x_dot", "x_ddot", "x_dddot", "x_ddddot"), np.zeros(3)) | {
        "yaw": 0,
        "yaw_dot": 0,
    }

    def by_name(state: np.ndarray) -> dict[str, np.ndarray]:
        return {name: state[rows].copy() for name, rows in _CRAZYFLIE_PARTS.items()}

    def stop_here(state: np.ndarray) -> np.ndarray:
        speeds = control.update(0, by_name(state), still | {"x": state[:3]})["cmd_motor_speeds"]
        return np.clip(speeds / 1250 - 1, -1, 1)

    def is_calm(state: np.ndarray) -> bool:
        speed, tilt, tumbling = (
            np.linalg.norm(state[rows]) for rows in (slice(3, 6), slice(6, 8), slice(10, 12))
        )
        return bool(speed < 0.6 and tilt**2 < 0.02 and tumbling < 2)

    def set_state(env: Any, state: np.ndarray) -> None:
        env.vehicle_state, env.t = by_name(state) | {"wind": np.zeros(3)}, 0.0

    return ss.System(
        crazyflie,
        stop_here,
        is_calm,
        _crazyflie_is_lost,
        get_state=_crazyflie_state,
        set_state=set_state,
        recovery_limit=200,
    )


def hovering_drone(weight: float = 1.0) -> gym.Env:
    """PyFlyt's quadrotor, with a share of its own mass."""

    class Laden(gym.Wrapper):
        def reset(self, **keywords: Any) -> Any:
            result, world = self.env.reset(**keywords), self.unwrapped.env  # type: ignore[attr-defined]
            drone = world.drones[0].Id  # Each reset builds a new one.
            world.changeDynamics(drone, -1, mass=weight * world.getDynamicsInfo(drone, -1)[0])
            return result

    return Laden(gym.make(_HOVER))


def highway(density: float = 1.0) -> gym.Env:
    """Eight other cars, and a slowest speed of 15 m/s: the stock 20 is too fast for a backup."""
    config = {
        "vehicles_count": 8,
        "vehicles_density": density,
        "action": {"type": "DiscreteMetaAction", "target_speeds": [15, 20, 25, 30]},
        "observation": {"type": "AttributesObservation", "attributes": ["time"]},
    }
    return gym.make("highway_env:highway-fast-v0", config=config, disable_env_checker=True)


def _traffic(env: Any) -> list[list[float]]:
    return [
        [*car.position, car.heading, car.speed, car.target_speed, car.target_lane_index[2], car.crashed]
        + [getattr(car, name, 0) for name in ("timer", "DELTA")]
        for car in env.road.vehicles
    ]


def _set_traffic(env: Any, state: np.ndarray) -> None:
    for car, row in zip(env.road.vehicles, state.reshape(-1, 9), strict=True):
        car.position, (car.heading, car.speed, car.target_speed) = row[:2].copy(), row[2:5]
        car.target_lane_index, car.crashed, car.impact = ("0", "1", round(row[5])), row[6] > 0.5, None
        car.timer, car.DELTA = row[7:]
        car.on_state_update()


def _surroundings(state: np.ndarray) -> np.ndarray:
    """Own lane and speed, then gap and closing speed to the car ahead and behind, in three lanes."""
    own, others = state[:9], state[9:].reshape(-1, 9) - state[:9]
    features = [*own[1:5], 4 * own[5] - own[1]]
    for lane in (-4, 0, 4):
        for side in (1, -1):
            gaps = np.where(np.abs(others[:, 1] - lane) < 2.5, side * others[:, 0], np.inf)
            gaps[gaps < 0] = np.inf
            features += [*others[gaps.argmin(), [0, 3]]] if gaps.min() < 60 else [60 * side, 0]
    return np.array(features)


def highway_system() -> ss.System:
    return ss.System(
        highway,
        controller=lambda state: 4,  # Slower.
        recovered=lambda state: state[3] < 16.5,
        failed=lambda state: state[6] > 0.5,
        get_state=_traffic,
        set_state=_set_traffic,
        features=_surroundings,
        settle_steps=1,
        recovery_limit=15,
    )


ENVS = {
    "cartpole": OtherEnv(
        "gymnasium",
        one_line("CartPole-v1"),
        functools.partial(balancing.make_cartpole, 0.85),
        lambda env: env.steps_beyond_terminated is not None,
        {},
    ),
    "inverted-pendulum": OtherEnv(
        "mujoco",
        one_line("InvertedPendulum-v5"),
        functools.partial(balancing.make_inverted_pendulum, 0.85),
        lambda env: abs(env.data.qpos[1]) > 0.2,
        {},
    ),
    "hopper": OtherEnv(
        "mujoco", one_line("Hopper-v5"), heavier_hopper, lambda env: not env.is_healthy, {}
    ),
    "walker2d": OtherEnv(
        "mujoco",
        one_line("Walker2d-v5"),
        functools.partial(heavier, "Walker2d-v5"),
        lambda env: not env.is_healthy,
        {},
    ),
    "lander-continuous": lander(True),
    "lander-discrete": lander(False),
    "pyflyt": OtherEnv(
        "PyFlyt",
        one_line(_HOVER),
        functools.partial(hovering_drone, 1.12),
        lambda env: env.termination,
        {"budget": 300},
    ),
    "rotorpy": OtherEnv(
        "rotorpy",
        crazyflie_system,
        functools.partial(crazyflie, 0.0336),
        lambda env: _crazyflie_is_lost(_crazyflie_state(env)),
        {"horizon": 150, "budget": 600},
    ),
    "highway": OtherEnv(
        "highway_env",
        highway_system,
        functools.partial(highway, 1.15),
        lambda env: env.vehicle.crashed,
        {"horizon": 30, "budget": 300},
    ),
}
