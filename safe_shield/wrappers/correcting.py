"""Correcting the agent's action above its wrappers, so that they see the one that is applied.

What reaches the plant is checked in any case. If it is not what was foreseen, it is corrected there.
"""

import copy
import functools
from collections import deque
from typing import Any

import gymnasium as gym
import numpy as np

from safe_shield.access import layers_of
from safe_shield.supervision.candidates import Actions
from safe_shield.supervision.correction import Choice
from safe_shield.supervision.supervisor import Supervisor
from safe_shield.supervision.trail import kept
from safe_shield.twin.commands import Codec
from safe_shield.view import PlantView


def _clone(layer: gym.ActionWrapper) -> gym.ActionWrapper:
    """Copy a wrapper with whatever it may remember, so that trying actions on it changes nothing."""
    clone = copy.copy(layer)
    for name, value in vars(layer).items():
        if isinstance(value, np.ndarray | list | deque | np.random.Generator):
            setattr(clone, name, copy.deepcopy(value))
    return clone


def _through(layers: list[gym.ActionWrapper], codec: Codec, action: Any) -> np.ndarray:
    for layer in layers:
        action = layer.action(action)
    return codec.encode(action)


class Correcting:
    """One wrapper's corrections."""

    def __init__(self, env: gym.Env, plant: gym.Env) -> None:
        codec, above = Codec(plant.action_space), layers_of(env)[: -len(layers_of(plant))]
        clones = [_clone(layer) for layer in above if isinstance(layer, gym.ActionWrapper)]
        self._plants = Actions(plant.action_space, codec.encode)
        self._agents = Actions(env.action_space, functools.partial(_through, clones, codec))
        # The env's own action wrappers are tried first, then the simulator's, and then none.
        self._misses = 0 if clones or env.action_space == plant.action_space else 1
        self._plan: tuple[Choice, bytes] | None = None

    def _route(self, supervisor: Supervisor) -> Actions | None:
        if self._misses == 0:
            return self._agents
        simulated = supervisor.simulated_actions if self._misses == 1 else None
        return simulated if simulated and simulated.space == self._agents.space else None

    def begin(self, action: Any, supervisor: Supervisor | None, view: PlantView) -> Any:
        """Begin the agent's step, and return the action to pass on: the same, with no supervisor."""
        self._wanted, self._applied, self._corrected, self._change = action, action, False, 0.0
        self._plan = None
        if supervisor is None or (route := self._route(supervisor)) is None:
            return action
        try:
            route.command(action)
        except Exception:  # Another kind of wrapper makes it fit.
            self._misses += 1
            return action
        supervisor.start_clock()
        supervisor.look(state := view.peek())
        if (choice := supervisor.propose(action, route)) is None:
            return action
        self._plan = choice, state.tobytes()
        return choice.action if choice.verdict.permitted else action

    def at_plant(self, supervisor: Supervisor, state: np.ndarray, action: Any) -> tuple[bool, Any]:
        """Return whether the plant may be stepped, and with what, now that this action has come."""
        plan, self._plan = self._plan, None
        if plan and plan[1] == state.tobytes():
            choice = plan[0]
            if choice.backups is not None or not choice.verdict.permitted or self._is(choice, action):
                action = (
                    action
                    if choice.backups is None
                    else self._plants.action(self._plants.point(choice.backups))
                )
                return self._adopt(supervisor, choice, action, choice.action), action
            self._misses += 1
        if plan and plan[0].corrected:
            self._note(plan[0].action)
        if (own := supervisor.propose(action, self._plants)) is None:
            return supervisor.permits(action), action
        return self._adopt(supervisor, own, own.action, None), own.action

    def _is(self, choice: Choice, action: Any) -> bool:
        command = self._plants.command(action)
        return command.tobytes() == choice.command.tobytes() or np.allclose(command, choice.command)

    def _adopt(self, supervisor: Supervisor, choice: Choice, action: Any, agents: Any) -> bool:
        if (granted := supervisor.adopt(choice, action)) and choice.corrected:
            self._note(self._in_agents_units(supervisor, choice) if agents is None else agents)
        return granted

    def _in_agents_units(self, supervisor: Supervisor, choice: Choice) -> Any:
        route = self._route(supervisor) or self._agents
        try:
            return route.action(route.nearest_to(choice.command))
        except Exception:  # Nothing says what the wrappers do.
            return self._applied

    def _note(self, applied: Any) -> None:
        self._corrected, self._applied = True, applied
        self._change = self._agents.change(self._wanted, applied)

    def tell(self, info: dict[str, Any], reward: Any, penalty: float) -> Any:
        """Put the step's correction into `info`, and return the reward less any penalty not yet paid."""
        info["corrected"], info["applied_action"] = self._corrected, kept(self._applied)
        cost, self._change = penalty * self._change, 0.0
        return float(reward) - cost if cost else reward
