"""An agent's episodes in simulation, and labelled episodes along and around them."""

import copy
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from safe_shield.access import episode_limit
from safe_shield.errors import is_finite
from safe_shield.policies.policy import Policy
from safe_shield.simulation.episodes import Episodes, explore_from, labelled
from safe_shield.simulation.explorer import correlated_noise, is_continuous, uniform_actions, usual_range
from safe_shield.simulation.plants import Plants, Session
from safe_shield.simulation.scout import Scout
from safe_shield.simulation.simulator import Place, places_along, stepped_simulator
from safe_shield.taps import overheard

# Of half a Box's range, or for other spaces twice the share of random actions.
_JOBS = 6
NOISES = (0.0, 0.05, 0.15, 0.3, 0.6)
_USUAL, _LONGEST = 1000, 10_000  # Steps of an episode: if the env has no limit, and at most.
# A gait can be lost in one phase and safe in the next, so its runs are labelled in short pieces.
PIECE, _PIECES = 16, 16
# One random episode leaves each run. With more, their losses close the states that the agent needs.
_BRANCH = 60


class AgentRun(NamedTuple):
    """One episode with no shield.

    Attributes:
        states, places: (steps + 1,) each state, and what takes a simulator back to it.
        actions, rewards: (steps,).
        commands: The first action of each step that reached the backup's layer, if any did.
        limit: The steps that it could have had.
        terminated: Whether the env itself ended it so. A crash need not.
    """

    states: np.ndarray
    places: np.ndarray
    actions: list[Any]
    rewards: np.ndarray
    crashed: bool
    commands: list[Any]
    limit: int
    terminated: bool

    @property
    def acted_in(self) -> int:
        """How many of the states had an action after them."""
        return len(self.rewards)


def _checked(action: Any, space: Any) -> Any:
    if isinstance(space, gym.spaces.Box):
        if np.shape(action) == space.shape and is_finite(action):
            return np.array(action, space.dtype)
    elif space.contains(action):
        return action
    raise ValueError(
        f"the agent returned {action!r}, which is no finite action of {space}. It must take one "
        "observation of the System's make_env, and return one action"
    )


def steps_allowed(env: gym.Env) -> int:
    """Return the steps that an agent's episode gets."""
    return min(episode_limit(env) or _USUAL, _LONGEST)


def fly_agent(session: Session, policy: Policy | None, noise: float = 0.0) -> AgentRun:
    """Run one episode. With no policy, the actions are uniform."""
    env, rng, view = session.env, session.rng, stepped_simulator(session.system, session.env).view
    space: Any = env.action_space
    limit = steps_allowed(env)
    if noise and isinstance(policy, Scout):  # It has noise of its own, and earlier stages.
        policy, noise = policy.drawn(rng), 0.0
    if continuous := policy is not None and is_continuous(space):
        half = np.ptp(usual_range(space), axis=0) / 2
        wobble = noise * half * correlated_noise(rng, rng.choice([0.0, 0.8]), limit, len(half))
    else:
        others, slips = uniform_actions(space, rng, limit), rng.random(limit) < noise / 2
    observation = session.reseed(seed := int(rng.integers(2**31)))
    act, states, actions, rewards = policy and policy(env), [view.state()], [], []
    commands: list[Any] = []
    for step in range(limit):
        action = others[step] if act is None else _checked(_ask(act, observation), space)
        if continuous:
            action = np.clip(action + wobble[step].reshape(space.shape), space.low, space.high)
            action = action.astype(space.dtype)
        elif slips[step]:
            action = others[step]
        with overheard(view.plant) as reached:
            result = observation, reward, terminated, truncated, _ = env.step(action)
        commands += [copy.copy(command) for command, _ in reached[:1]]
        readable = is_finite(state := view.state())
        states.append(state if readable else states[-1])
        actions.append(action)
        rewards.append(float(reward))
        if (crashed := view.crashed(state, result) or not readable) or terminated or truncated:
            break
    path = np.array(states)
    places = path if session.system.set_state else places_along(Place(seed), actions, path)
    return AgentRun(path, places, actions, np.array(rewards), bool(crashed), commands, limit, terminated)


def _ask(act: Any, observation: Any) -> Any:
    try:
        return act(observation)
    except Exception as error:
        error.add_note("This came from the agent, given one observation of the System's make_env.")
        raise


def fly_agents(session: Session, policy: Policy | None, noises: list[float]) -> list[AgentRun]:
    """Run one episode for each size of noise."""
    return [fly_agent(session, policy, noise) for noise in noises]


def explore_task(session: Session, plant: int, policy: Policy, steps: float) -> Episodes:
    """Label pieces of the agent's noisy runs, and random episodes that leave them, for about `steps`."""
    rng, parts = session.rng, list[Episodes]()
    for noise in itertools.cycle(rng.permutation(NOISES)):
        run = fly_agent(session, policy, noise)
        # Counted from the end, where a task is done or an agent fails.
        ends = np.arange(run.acted_in + run.crashed, 0, -PIECE)
        ends = np.concatenate([ends[:2], rng.permutation(ends[2:])[: _PIECES - 2]])
        pieces = [slice(max(end - PIECE, 0), end) for end in ends]
        states, places = ([rows[piece] for piece in pieces] for rows in (run.states, run.places))
        parts.append(labelled(session, plant, states, places, (ends == ends[0]) & run.crashed))
        parts[-1].cost += run.acted_in
        starts = run.places[rng.integers(run.acted_in, size=1)]
        parts.append(explore_from(session, plant, starts, _BRANCH))
        if sum(part.cost for part in parts) >= steps:
            break
    return Episodes.join(parts)


def agent_runs(
    plants: Plants, policy: Policy | None, noises: Sequence[float], *, nominal: bool = False
) -> list[tuple[int, AgentRun]]:
    """Run an episode for each size of noise, shared among the plants. Return each with its plant."""
    count = min(_JOBS, len(noises))
    homes = [0 if nominal else job % len(plants.makers) for job in range(count)]
    jobs = [(home, policy, list(noises[job::count])) for job, home in enumerate(homes)]
    parts = plants.run_with_agent(fly_agents, jobs)
    return [(home, run) for home, part in zip(homes, parts, strict=True) for run in part]
