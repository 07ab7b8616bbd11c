"""Finds what is wrong with a `System` in seconds, before a fit spends minutes on it."""

import contextlib
import copy
from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.utils.env_checker import data_equivalence

from safe_shield.errors import BadSystemError, is_finite, warn
from safe_shield.simulation.endings import check_endings, with_cost, with_goal
from safe_shield.simulation.explorer import draw_actions
from safe_shield.simulation.noise import GlobalNoise
from safe_shield.simulation.plants import Session, open_session
from safe_shield.simulation.recovery import CRASHED, RECOVERED
from safe_shield.simulation.replay_checks import MOST_ENTRIES, TRIES, blame, with_access
from safe_shield.simulation.side_effects import warn_of_side_effects
from safe_shield.simulation.simulator import EnvSimulator, places_along, stepped_simulator
from safe_shield.system import System

_MOST_EPISODES = 200


def check_plant(system: System, horizon: int) -> tuple[System, list[str]]:
    """Check all that needs no backup. Return the system as `with_access` does."""
    if not isinstance(system, System):
        raise BadSystemError(f"expected a safe_shield.System, got {system!r}")
    if system.simulator is not None and None in (system.controller, system.recovered):
        raise BadSystemError(
            "a batched simulator has its backup built in; give controller and recovered too"
        )
    with GlobalNoise(0):
        _check_makers(system)
    system, costs = with_cost(system)
    system, notes = with_access(system, horizon)
    with open_session(system, system.make_env, 0) as session:
        stepped, starts = stepped_simulator(session.system, session.env), session.reset_states(TRIES)
        system.entry_names(starts.shape[1])
        _check_functions(session.system, stepped.plant, starts[0])
        _check_memory(session.system, starts)
        if all(system.has_failed(state, False) for state in starts):
            raise BadSystemError(f"the start state is already lost: failed({starts[0]}) is true")
        if system.sample_states is not None:
            samples = checked_samples(system, session.rng, TRIES)
            if samples.shape != starts.shape:
                raise BadSystemError(
                    f"sample_states gives states of {samples.shape[1]} numbers, but get_state "
                    f"gives {starts.shape[1]}"
                )
        system, goal = with_goal(system, check_endings(session, horizon))
    if None in (system.controller, system.recovered):
        with open_session(system, system.make_env, 0) as session:
            _check_danger(session, horizon)
    return system, notes + costs + goal


def check_backup(system: System, horizon: int) -> None:
    """Check the backup of a system that `check_plant` returned."""
    with open_session(system, system.make_env, 0) as session:
        stepped, starts = stepped_simulator(session.system, session.env), session.starts(TRIES)
        _check_starts(system, stepped, starts)
        if system.simulator is not None:
            _check_batched(session, stepped, starts)
        if system.sample_states is None:  # A sampler may reach what random actions never do.
            _check_danger(session, horizon)


def checked_samples(system: System, rng: np.random.Generator, count: int) -> np.ndarray:
    """Draw (count, state size) states from the system's sampler."""
    with blame("sample_states"):
        states = np.array(system.sample_states(rng, count), dtype=np.float64)  # type: ignore[misc]
    if states.ndim != 2 or len(states) != count or not is_finite(states):
        raise BadSystemError(
            f"sample_states(rng, {count}) must return finite states of shape ({count}, state "
            f"size), got shape {states.shape}"
        )
    return states


def _alike(a: np.ndarray, b: np.ndarray) -> bool:
    # Loose enough for float32 states and for MuJoCo's warm-started solver.
    return a.shape == b.shape and np.allclose(a, b, rtol=1e-3, atol=1e-4)


def _check_makers(system: System) -> None:
    makers: list[tuple[str, Callable[[], gym.Env]]] = [("make_env", system.make_env)] * 2
    makers += [(f"variants[{index}]", maker) for index, maker in enumerate(system.variants)]
    if nominal := {name: values[1] for name, values in system.parameters.items()}:
        makers.append((f"make_env, given the parameters {nominal},", lambda: system.make_env(**nominal)))
    with contextlib.ExitStack() as cleanup:
        envs: list[gym.Env] = []
        for name, maker in makers:
            with blame(name):
                env = maker()
            if hasattr(env, "num_envs") and (not isinstance(env, gym.Env) or hasattr(env, "step_wait")):
                raise BadSystemError(
                    f"{name} returns a vector env ({type(env).__name__}), and must return one Gymnasium "
                    "env. Build a single one, or wrap a vector of one so that it takes one action"
                )
            if not isinstance(env, gym.Env):
                raise BadSystemError(f"{name} must return one Gymnasium env, got {env!r}")
            if any(env.unwrapped is other.unwrapped for other in envs):
                cleanup.pop_all()  # It may be the real plant, which is not ours to close.
                raise BadSystemError(f"{name} must build a new env on every call, not reuse one")
            envs.append(env)
            cleanup.callback(env.close)
            if len(envs) == 1:
                warn_of_side_effects(env)
            if env.action_space != envs[0].action_space:
                raise BadSystemError(f"{name} has other actions than make_env: {env.action_space}")
        _check_wrapped(envs[0])


def _check_wrapped(env: gym.Env) -> None:
    """Call the env as any wrapper will, the shield's included."""
    wrapped, call = gym.Wrapper(env), "reset(seed=0, options=None)"
    try:
        _, _ = wrapped.reset(seed=0, options=None)
        call = "step(action)"
        _, _, _, _, _ = wrapped.step(draw_actions(env.action_space, np.random.default_rng(0), 1)[0])
    except Exception as error:
        raise BadSystemError(
            f"the env fails under a Gymnasium wrapper, which calls {call}: {error!r}. Subclass it, so "
            "that reset takes seed and options=None and returns 2 values, and step returns 5"
        ) from error


def _check_functions(system: System, plant: gym.Env, state: np.ndarray) -> None:
    results: dict[str, Any] = {}
    for name in ("controller", "recovered", "failed", "features"):
        if (function := getattr(system, name)) is not None:
            shown = state.copy()
            with blame(name):
                getattr(function, "reset", lambda: None)()
                results[name] = function(shown)
            if not np.array_equal(shown, state):
                raise BadSystemError(f"{name} changes the state that it is given; work on a copy")
    for name in results.keys() & {"recovered", "failed"}:
        if results[name] is None or np.size(results[name]) != 1:
            raise BadSystemError(f"{name} must return one bool, got {results[name]!r}")
    features = results.get("features", state)
    if np.ndim(features) != 1 or not np.size(features) or not is_finite(features):
        raise BadSystemError(f"features must return a flat vector of finite numbers, got {features!r}")
    if np.size(features) > MOST_ENTRIES:
        raise BadSystemError(
            f"features returns {np.size(features):,} numbers, and the limit is {MOST_ENTRIES:,}"
        )

    if "controller" not in results:
        return
    action, space = results["controller"], plant.action_space
    if isinstance(space, gym.spaces.Box):  # The shield clips it to the bounds.
        problem = "" if np.shape(action) == space.shape else f"of shape {np.shape(action)}"
    else:
        problem = "" if space.contains(action) else f"of shape {np.shape(action)} that is not in it"
    if problem:
        raise BadSystemError(
            f"the backup's action space is {space}, of shape {space.shape}, but the controller "
            f"returned an action {problem}: {action!r}"
        )


def _check_memory(system: System, states: np.ndarray) -> None:
    if system.controller is None or hasattr(system.controller, "reset"):
        return
    with blame("controller"):
        first, *_, again = (copy.deepcopy(system.controller(x.copy())) for x in (*states, states[0]))
    if not data_equivalence(first, again):
        warn(
            "the controller gives two actions for one state, and has no reset method. If it has memory, "
            "each recovery begins with what the last one left: make it an object with __call__ and reset"
        )


def _check_starts(system: System, simulator: EnvSimulator, starts: np.ndarray) -> None:
    with blame("controller, or a step that it drove"):
        result = simulator.recover(starts, record=True)
    saved = int((result.outcomes == RECOVERED).sum())
    if saved >= len(starts) / 2:
        return
    if (result.outcomes == CRASHED).sum() >= len(starts) / 2:
        raise BadSystemError(
            f"the controller {'rarely' if saved else 'never'} recovers: it crashed from "
            f"{(result.outcomes == CRASHED).sum()} of {len(starts)} start states. Either it is "
            "wrong (check its sign, and that it acts on env.unwrapped), `recovered` is too strict, "
            "or the start state is already lost"
        )
    flickers = any(system.recovered(state) for path in result.trajectories for state in path[1:])
    raise BadSystemError(
        f"the controller never recovers from most start states within {system.recovery_limit} steps: "
        + (
            f"`recovered` is true at times, but not for {system.settle_steps} steps in a row. "
            "Loosen it, or lower settle_steps"
            if flickers
            else "`recovered` is never true. Loosen it, or raise recovery_limit"
        )
    )


def _check_batched(session: Session, stepped: EnvSimulator, starts: np.ndarray) -> None:
    actions = [draw_actions(session.env.action_space, session.rng, 10) for _ in starts]
    runs, _ = stepped.explore(starts, actions)
    ends = np.array([run[-1] for run in runs])
    slow, fast = stepped.recover(ends, True), session.simulator.recover(ends, True)
    pairs = zip(
        runs + slow.trajectories,
        session.simulator.explore(starts, actions)[0] + fast.trajectories,
        strict=True,
    )
    # It may return the state in which the env has ended, too.
    if (
        not all(_alike(a, b) or _alike(a, b[:-1]) for a, b in pairs)
        or (slow.outcomes != fast.outcomes).any()
    ):
        raise BadSystemError(
            "the batched simulator disagrees with the env under this controller, `recovered` and "
            "`failed`; update it, or pass simulator=None to step the env instead"
        )


def _check_danger(session: Session, horizon: int) -> None:
    system, simulator = session.system, session.simulator
    for _ in range(_MOST_EPISODES):
        (start,), actions = (
            session.starts(1),
            draw_actions(session.env.action_space, session.rng, horizon),
        )
        (run,), (crashed,) = simulator.explore(np.array([start]), [actions])
        if crashed:
            return
        has_backup = None not in (system.controller, system.recovered)
        if (
            has_backup
            and simulator.recover(places_along(start, actions, run)[-1:]).outcomes[0] != RECOVERED
        ):
            return
    raise BadSystemError(
        f"the labels are of one class only: {_MOST_EPISODES} random episodes of {horizon} steps all "
        "stayed safe, so there is nothing to learn. Give or check `failed`, raise horizon, or give "
        "sample_states that reach the danger"
    )
