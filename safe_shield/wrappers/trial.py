"""Measuring in closed loop what the look-ahead or correction costs an agent."""

import contextlib
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import gymnasium as gym
import numpy as np

from safe_shield.access import find_layer
from safe_shield.core.task import TaskReport, is_most, share_kept
from safe_shield.errors import ShieldWarning
from safe_shield.found import FoundController
from safe_shield.policies.policy import Policy
from safe_shield.simulation.agent_runs import steps_allowed
from safe_shield.simulation.explorer import draw_actions, uniform_actions
from safe_shield.simulation.noise import GlobalNoise
from safe_shield.simulation.rollout import script
from safe_shield.system import System
from safe_shield.wrappers.unshielded import CrashCounter
from safe_shield.wrappers.wrapper import SafetySupervisorWrapper

if TYPE_CHECKING:
    from safe_shield.shield import Shield

EXPLORING = 100  # Steps of an episode of random actions.
_MOST_UNTRUSTED = (1000, 100)  # Steps, and episodes, in which a twin may earn its trust.


class Episode(NamedTuple):
    """Its rewards, whether it failed, the steps that a failure or a stop took, and any stop's state.

    It is `abandoned` if its rollouts cost too much for it to be run to its end.
    """

    rewards: np.ndarray
    failed: bool
    lost: int
    stop: tuple[float, ...]
    abandoned: bool = False
    terminated: bool = False

    def as_far_as(self, other: "Episode") -> "Episode":
        """Return the part that compares with `other`: all, unless that was abandoned."""
        if not other.abandoned:
            return self
        if (spare := len(other.rewards) - len(self.rewards)) < 0:
            return Episode(self.rewards[:spare], False, 0, ())
        return self._replace(lost=min(self.lost, spare))


def run_episode(
    env: Any,
    system: System,
    policy: Policy | None,
    seed: int,
    most: float = np.inf,
    work: float = np.inf,
) -> Episode:
    """Run up to `most` steps of an env that counts its crashes. No policy means uniform actions.

    Args:
        work: The simulated steps after which a shield's episode is abandoned.
    """
    limit, earlier, rewards = int(min(steps_allowed(env), most)), env.crash_count, []
    observation, _ = env.reset(seed=seed)
    act, allowed = policy and policy(env), getattr(env, "simulated_steps", 0) + work
    for other in uniform_actions(env.action_space, np.random.default_rng(seed), limit):
        state = system.read_state(find_layer(env, system.backup_layer))
        observation, reward, terminated, truncated, info = env.step(act(observation) if act else other)
        rewards.append(float(reward))
        if terminated or truncated:
            break
        if getattr(env, "simulated_steps", 0) > allowed:
            return Episode(np.array(rewards), env.crash_count > earlier, 0, (), abandoned=True)
    failed, stopped = (
        env.crash_count > earlier or info.get("recovery") == "timeout",
        info.get("intervened"),
    )
    lost = limit - len(rewards) if terminated and (failed or stopped) else 0
    stop = tuple(state.tolist()) if stopped else ()
    return Episode(np.array(rewards), failed, lost, stop, terminated=bool(terminated))


def explore(env: Any, system: System, rng: np.random.Generator, work: float = np.inf) -> Episode:
    """Run a short episode of an explorer's random actions."""

    def explorer(env: gym.Env) -> Callable[[Any], Any]:
        return script(draw_actions(env.action_space, rng, EXPLORING))

    return run_episode(env, system, explorer, int(rng.integers(2**31)), EXPLORING, work)


def steps_of(episodes: list[Episode]) -> int:
    return sum(len(each.rewards) for each in episodes)


def until_trusted(env: Any, run: Callable[[], Episode], work: float = np.inf) -> list[Episode]:
    """Run episodes under a wrapper until its twin is trusted, or has had its chance."""
    twin, episodes, (steps, count) = env.shield.twin, list[Episode](), _MOST_UNTRUSTED
    while twin and not (twin.trusted or twin.problem):
        if steps_of(episodes) >= steps or len(episodes) >= count or env.simulated_steps > work:
            break
        episodes.append(run())
        env.reset()  # There the twin learns.
    return episodes


def spare_revisions(shield: "Shield") -> None:
    """Keep a shield on trial from revising its map. That takes long, and no rollout depends on it."""
    shield.settings = shield.settings.replace(revision_budget=0)


def teach_simulator(shield: "Shield", seed: int) -> None:
    """Let a shield's twin learn its own simulator, in place of any plant."""
    shield.reset_twin()
    spare_revisions(shield)
    rng = np.random.default_rng((seed, 21))
    with GlobalNoise(seed), warnings.catch_warnings(action="ignore", category=ShieldWarning):
        env = SafetySupervisorWrapper(shield.system.make_env(), shield, look_ahead=True)
        with contextlib.closing(env):
            until_trusted(env, lambda: explore(env, shield.system, rng))


def kept_of(bare: list[Episode], ours: list[Episode], randoms: list[Episode]) -> float:
    """Return the share that `ours` keep of what the same episodes earn unshielded, over random ones."""
    # As under the map, a step that is lost costs what a random one does, so that no stop is a gain.
    steps = np.concatenate([each.rewards[: -1 if each.lost else None] for each in randoms])
    idle = min(float(steps.mean()), 0.0) if len(steps) else 0.0
    return share_kept(
        *(np.mean([x.rewards.sum() + idle * x.lost for x in runs]) for runs in (bare, ours, randoms))
    )


def try_mode(
    shield: "Shield", system: System, policy: Policy, episodes: int, seed: int, **keywords: Any
) -> TaskReport:
    """Run the same episodes of a system's simulator: under the wrapper, with no shield, and at random.

    Args:
        keywords: The wrapper's. The shield does not adapt.
    """
    seeds = np.random.default_rng((seed, 20)).integers(2**31, size=episodes).tolist()

    def run(env: gym.Env, each: Policy | None) -> list[Episode]:
        with contextlib.closing(env):
            return [run_episode(env, system, each, one) for one in seeds]

    with GlobalNoise(seed):
        ours = run(SafetySupervisorWrapper(system.make_env(), shield, adapt=False, **keywords), policy)
        bare, randoms = (run(CrashCounter(system.make_env(), system), each) for each in (policy, None))
    earned = [float(np.mean([each.rewards.sum() for each in runs])) for runs in (bare, ours, randoms)]
    kept = kept_of(bare, ours, randoms)
    stopped = [each for each in ours if each.stop]
    return TaskReport(
        episodes,
        unshielded_return=earned[0],
        shielded_return=earned[1],
        random_return=earned[2],
        backup_return=earned[1],
        unshielded_crashes=sum(each.failed for each in bare),
        crashes=sum(each.failed for each in ours),
        stopped_steps=tuple(len(each.rewards) - 1 for each in stopped),
        stopped_states=tuple(each.stop for each in stopped),
        has_look_ahead=True,
        own_backup=not isinstance(system.controller, FoundController),
        kept=kept,
        backup_kept=kept,
        any_ending_fails=system.any_ending_fails
        and is_most(sum(each.terminated for each in bare), episodes),
        mode="correction" if keywords["correct"] else "the look-ahead",
    )
