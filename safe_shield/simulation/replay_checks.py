"""Finds out how a system's state can be read and reached, and checks that it replays."""

import contextlib
import dataclasses
from collections.abc import Iterator

import gymnasium as gym
import numpy as np

from safe_shield.access import find_state, observed_state, restore_state
from safe_shield.engine import is_mujoco, longer_readers
from safe_shield.errors import BadSystemError, is_finite, warn
from safe_shield.simulation.attribute_search import attribute_states
from safe_shield.simulation.explorer import draw_actions
from safe_shield.simulation.hidden_state import Player, hidden_state, worst_entry
from safe_shield.simulation.noise import GlobalNoise
from safe_shield.simulation.plants import Session, open_session
from safe_shield.simulation.simulator import stepped_simulator
from safe_shield.system import System

TRIES = 8
MOST_ENTRIES = 4096  # Of a state, or of its features. A fit keeps some hundred thousand states.
HIDDEN = "The state does not replay"


@contextlib.contextmanager
def blame(name: str) -> Iterator[None]:
    """Add to any exception a note of which part of the system raised it."""
    try:
        yield
    except Exception as error:
        error.add_note(f"This came from the System's {name}.")
        raise


def with_access(system: System, horizon: int) -> tuple[System, list[str]]:
    """Return the system with a way to read and to reach states that works, and notes on any change."""
    notes, own_setter = [], system.set_state not in (restore_state, None)
    if system.get_state is find_state and not own_setter and not _shows_state(system):
        if found := _with_attributes(system, horizon):
            return found[0], [found[1]]
        system = dataclasses.replace(system, get_state=observed_state, set_state=None)
        notes.append(
            "The env shows no state, so the shield reads its observation, flattened. Whatever that "
            "leaves out, the shield cannot see: give get_state if it matters."
        )
        if _reads_states(system):
            notes.append(
                "Your functions of the state therefore get the observation. Without any, or with "
                "failed_step in place of failed, a plain env's attributes are read, which allows a twin."
            )
    with open_session(system, system.make_env, 0) as session:
        span = _check_reading(session)
        if system.set_state is not None:
            try:
                _check_setting(session, span)
                if not (fault := hidden_state(session, horizon, span)):
                    return system, notes
                notes.append(
                    f"{HIDDEN}: from the same state and actions, but {fault}. The state "
                    "leaves out something, such as a clock or what each reset draws, which the shield "
                    "cannot see. Add it to get_state and set_state."
                )
            except Exception as error:
                if own_setter or system.simulator is not None:
                    raise
                notes.append(f"The state cannot be set ({' '.join(str(error).split('. ')[0].split())}).")
            if longer := _with_longer_state(system, session.env, horizon) or _with_attributes(
                system, horizon
            ):
                return longer[0], [*notes[:-1], longer[1]]
    system, cause = dataclasses.replace(system, set_state=None), notes[-1] if notes else ""
    if system.simulator is not None or system.sample_states is not None:
        raise BadSystemError(
            f"sample_states and simulator need a state that can be set; give set_state. {cause}".strip()
        )
    with open_session(system, system.make_env, 0) as session:
        _check_seeding(session, span)
    notes.append(
        "States are reached by replaying a seed and actions. Without set_state there is no twin, "
        "and no look-ahead."
    )
    if "does not replay" in cause:
        warn(f"{cause} {notes[-1]}")
    return system, notes


def _with_longer_state(system: System, env: gym.Env, horizon: int) -> tuple[System, str] | None:
    """Return a MuJoCo system with more of the engine's state, and a note, if it then replays."""
    usual = (system.get_state, system.set_state, system.sample_states) == (
        find_state,
        restore_state,
        None,
    )
    if not (usual and is_mujoco(env.unwrapped)):
        return None
    for added, reader in longer_readers(env.unwrapped).items():
        longer = dataclasses.replace(system, get_state=reader)
        with contextlib.suppress(Exception), open_session(longer, system.make_env, 0) as session:
            for function in filter(
                None, (system.controller, system.recovered, system.failed, system.features)
            ):
                function(reader(session.env))  # It may insist on the usual length.
            if _replays(session, horizon):
                return (
                    longer,
                    f"The env depends on more of MuJoCo's state, so the state ends with {added}.",
                )
    return None


def _reads_states(system: System) -> bool:
    """Tell whether the user wrote a function for the state as it is, or for the observation."""
    return any(
        (system.controller, system.recovered, system.failed, system.features, system.sample_states)
    )


def _with_attributes(system: System, horizon: int) -> tuple[System, str] | None:
    """Return a system whose state is a plain env's attributes, and a note, if those replay."""
    if _reads_states(system) or (system.get_state, system.set_state) != (find_state, restore_state):
        return None
    with GlobalNoise(0), contextlib.closing(system.make_env()) as env:
        env.reset(seed=0)
        rng = np.random.default_rng(0)
        readers = [] if is_mujoco(env.unwrapped) else attribute_states(env, rng, min(horizon, 100))
    for reader in readers:
        guess = dataclasses.replace(system, get_state=reader, set_state=reader.restore)
        with contextlib.suppress(Exception), open_session(guess, system.make_env, 0) as session:
            if _replays(session, horizon):
                return guess, f"The state is these attributes of the env: {reader.describe()}."
    return None


def _replays(session: Session, horizon: int) -> bool:
    _check_setting(session, span := _check_reading(session))
    return not hidden_state(session, horizon, span)


def _shows_state(system: System) -> bool:
    with GlobalNoise(0), contextlib.closing(system.make_env()) as env:
        env.reset(seed=0)
        try:
            return bool(find_state(env).size)
        except (TypeError, ValueError):
            return False


def _check_reading(session: Session) -> np.ndarray:
    """Read the state through a few episodes, and return how widely each entry varies."""
    simulator, states = stepped_simulator(session.system, session.env), []
    with blame("get_state"):
        for _ in range(TRIES):
            session.env.reset()
            states.append(start := simulator.view.state())
            if start.size > MOST_ENTRIES:
                raise BadSystemError(
                    f"the state has {start.size:,} entries, and the limit is {MOST_ENTRIES:,}. Give "
                    "get_state, for the numbers that the dynamics depend on, in place of a picture"
                )
            if not start.size or not is_finite(start):
                raise BadSystemError(f"get_state must return finite numbers, got {start}")
            for action in draw_actions(session.env.action_space, session.rng, 12):
                ended = any(session.env.step(action)[2:4])
                states.append(simulator.view.state())
                if ended:
                    break
    return np.ptp([state for state in states if is_finite(state)], axis=0)


def _check_setting(session: Session, span: np.ndarray) -> None:
    """Check that a state, set into an env that has been elsewhere, leads to the same future."""
    env, player = session.env, Player(session)
    for _ in range(TRIES):
        actions = draw_actions(player.view.plant.action_space, session.rng, 8)
        env.reset()
        if player.play(actions[:4]).ending:  # Compare from the start instead.
            env.reset()
        piece = player.play(actions[4:])
        env.reset()
        with blame("set_state"):
            player.enter(piece)
        found, state = session.system.read_state(player.view.plant), piece.start
        if fault := "its length differs" if found.shape != state.shape else worst_entry(found, state):
            raise BadSystemError(f"the state does not round-trip: after set_state, {fault}")
        replayed = player.play(piece.actions).states
        shared = min(len(piece.states), len(replayed))  # A clock of the env's own may end one earlier.
        if fault := worst_entry(replayed[:shared], piece.states[:shared], 0.02 * span):
            raise BadSystemError(
                f"the state does not replay: after the same actions from the same state, {fault}. "
                "get_state and set_state must cover all that this entry depends on; or pass "
                "set_state=None, and the fit replays from a seed"
            )


def _check_seeding(session: Session, span: np.ndarray) -> None:
    """Check that a seed and actions lead to the same states twice."""
    starts = session.starts(TRIES // 2)
    actions = [draw_actions(session.env.action_space, session.rng, 12) for _ in starts]
    first, again = (session.simulator.explore(starts, actions)[0] for _ in range(2))
    for a, b in zip(first, again, strict=True):
        if fault := worst_entry(a[: len(b)], b[: len(a)], 0.02 * span):
            raise BadSystemError(
                f"the env does not replay: after the same seed and actions, {fault}. Make "
                "reset(seed=...) clear all that it remembers and seed all of its noise, or give "
                "get_state and set_state"
            )
