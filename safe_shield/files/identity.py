"""Telling whether a shield file was fitted for the system that it is loaded with."""

import contextlib
import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from safe_shield.access import episode_limit, find_layer, find_state, restore_state
from safe_shield.engine import is_mujoco, readers
from safe_shield.errors import BadSystemError, ShieldFileError, ShieldWarning, warn
from safe_shield.files.container import Arrays
from safe_shield.files.criteria import Criteria
from safe_shield.found import FoundController
from safe_shield.simulation.explorer import uniform_actions
from safe_shield.simulation.noise import GlobalNoise
from safe_shield.simulation.plants import open_session
from safe_shield.simulation.side_effects import warn_of_side_effects
from safe_shield.simulation.simulator import stepped_simulator
from safe_shield.system import System
from safe_shield.view import PlantView


class Identity(NamedTuple):
    """What a file knows of the system that it was fitted for. Before version 7, only three things.

    Attributes:
        actions: Its controller's, in the shield's probe states.
        env_id: Empty unless `gymnasium.make` builds an env with those very keywords from it.
        limits: Of the backup's actions.
        own: The parts of the system that come from outside this library.
        motion: The env's time limit, and the states of a few seeded steps.
    """

    name: str
    actions: np.ndarray
    env_id: str = ""
    limits: np.ndarray = np.empty(0)
    own: Sequence[str] = ()
    motion: np.ndarray = np.empty(0)
    criteria: Criteria | None = None

    @classmethod
    def of(cls, system: System, probes: np.ndarray) -> "Identity":
        """Get to know a whole system, on its simulator."""
        with open_session(system, system.make_env, 0) as session:
            env, stepped = session.env, stepped_simulator(session.system, session.env)
            spec, name = env.spec, system.name or type(env.unwrapped).__name__
            actions = uniform_actions(env.action_space, session.rng, 5)
            (run,), _ = stepped.explore(session.starts(1), [actions])
            motion, criteria = np.append(episode_limit(env) or 0, run), Criteria.of(session, probes)
        known = spec and gym.registry.get(spec.id)
        env_id = spec.id if spec and known and repr(spec.kwargs) == repr(known.kwargs) else ""
        actions, limits = first_actions(system, probes), stepped.view.limits
        return cls(name, actions, env_id, limits, _own_parts(system), motion, criteria)

    def describe(self, arrays: Arrays) -> dict[str, Any]:
        """Return its part of a file's description, and add its arrays to `arrays`."""
        arrays |= {f"probes.{name}": getattr(self, name) for name in ("actions", "limits", "motion")}
        criteria = self.criteria._asdict() if self.criteria else None
        if criteria:
            arrays["probes.edges"] = criteria.pop("states")
        return {"system": self.name, "env_id": self.env_id, "own": self.own, "criteria": criteria}

    @classmethod
    def read(cls, description: dict[str, Any], arrays: Arrays) -> "Identity":
        """Undo `describe`."""
        known = cls(description["system"], arrays["probes.actions"], description.get("env_id", ""))
        if not (criteria := description.get("criteria")):
            return known
        return known._replace(
            limits=arrays["probes.limits"],
            own=description["own"],
            motion=arrays["probes.motion"],
            criteria=Criteria(states=arrays["probes.edges"], **criteria),
        )

    def is_of(self, system: System, probes: np.ndarray) -> bool:
        """Tell whether this is the very system, and not just one that the file loads with."""
        if None in (system.controller, system.recovered) or name_and_size(system) != (
            self.name,
            probes.shape[1],
        ):
            return False
        now = Identity.of(system, probes)
        if self.criteria is None:  # A ready system can be told by its controller, a bare id by nothing.
            return not isinstance(system.controller, FoundController) and _same(
                now.actions, self.actions
            )
        alike = _same(now.actions, self.actions) and _same(now.motion, self.motion)
        return alike and [*now.own] == [*self.own] and not self.criteria.differences(system)


def _own_parts(system: System) -> list[str]:
    """Name the parts that come from outside this library."""
    parts = {name: part for name, part in vars(system).items() if part and not isinstance(part, int)}
    return [name for name, part in parts.items() if _package_of(part) != "safe_shield"]


def _package_of(part: Any) -> str:
    return str(getattr(part, "__module__", "")).partition(".")[0]


def name_and_size(system: System) -> tuple[str, int]:
    """Return the system's name and the size of its state."""
    with GlobalNoise(0), contextlib.closing(system.make_env()) as env:
        warn_of_side_effects(env)
        view = PlantView(system, find_layer(env, system.backup_layer))
        env.reset(seed=0)
        return system.name or type(env.unwrapped).__name__, len(view.state())


def with_saved_reader(system: System, size: int) -> System:
    """Return the system as it read the state when a file for states of this size was fitted."""
    if system.get_state is find_state and system.set_state in (restore_state, None):
        with (
            contextlib.suppress(Exception),
            GlobalNoise(0),
            contextlib.closing(system.make_env()) as env,
        ):
            if is_mujoco(plant := env.unwrapped) and len(find_state(env)) != size:
                (reader,) = (each for each in readers(plant).values() if each.size == size)
                return dataclasses.replace(system, get_state=reader)
    return system


def first_actions(system: System, states: np.ndarray) -> np.ndarray:
    """Return the controller's answers in these states, flat, or none if they cannot be had."""
    actions = []
    with contextlib.suppress(Exception):  # It may be in the middle of a recovery elsewhere.
        system = system.with_own_controller()
    # Only a comparison rests on this: a controller that raises is reported by `check_identity`
    # and raises again at its first hand-over, and must not stop a shield from being made.
    with contextlib.suppress(Exception):
        for state in states:
            getattr(system.controller, "reset", lambda: None)()
            actions.append(np.array(system.controller(state.copy()), dtype=np.float64).ravel())
        return np.concatenate(actions)
    return np.empty(0)


def check_identity(
    path: Any,
    system: System,
    name: str,
    probes: np.ndarray,
    features: np.ndarray,
    actions: np.ndarray,
) -> str:
    """Refuse a system with another name, state or features, and warn of another controller.

    Returns why the simulator is missing, or "" if it is not.
    """
    missing, (found, size) = "", (system.name or name, probes.shape[1])
    try:
        found, size = name_and_size(system)
    except BadSystemError as error:
        raise ShieldFileError(f"{path} is for another system, {name!r}: {error}") from error
    except ShieldWarning:
        raise
    except Exception as error:
        missing = f"the simulator cannot be run ({error!r})"
    if (found, size) != (name, probes.shape[1]):
        raise ShieldFileError(
            f"{path} is for another system: {name!r} with {probes.shape[1]} numbers of state, not "
            f"{found!r} with {size}. Load it with the system that it was fitted for"
        )
    if not _same(system.features_of(probes), features):
        raise ShieldFileError(
            f"{path} is for another system: {name!r} had other features when it was fitted. "
            "Restore them, or fit again"
        )
    if absent := [part for part in ("controller", "recovered") if getattr(system, part) is None]:
        raise ShieldFileError(f"{path} was fitted with your own {' and '.join(absent)}: pass that again")
    if actions.size and not _same(first_actions(system, probes), actions):
        warn(
            f"the controller raises, or acts otherwise than when {path} was saved. The map holds "
            "only for the backup that it was fitted with: if that has changed, fit again"
        )
    return missing


def check_criteria(path: Any, system: System, criteria: Criteria | None, saved: np.ndarray) -> None:
    """Refuse a system with another kind of crash, and warn of another kind of recovery.

    Args:
        saved: (n, state size) states from which the backup recovered in the fit.
    """
    differences = criteria.differences(system) if criteria else {}
    # A test where there was none may only spell out the env's own endings, as a loop on hardware needs.
    tested = criteria.answers.keys() - {"recovered"} if criteria else set()
    causes = [how for name, how in differences.items() if name in tested]
    if any(system.has_failed(state.copy(), False) for state in saved):
        causes.append("failed holds in states that the fit found safe")
    if causes:
        raise ShieldFileError(
            f"{path} is for another kind of crash: {causes[0]}. Load it with the test that it was "
            "fitted with, or fit again"
        )
    if differences:
        warn(
            f"{path} was fitted for another system: {'; '.join(differences.values())}. Its map and its "
            "report hold only for that one: if you meant the change, fit again"
        )


def _same(a: np.ndarray, b: np.ndarray) -> bool:
    return a.shape == b.shape and np.allclose(a, b, rtol=1e-4, atol=1e-6, equal_nan=True)
