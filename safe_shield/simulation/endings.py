"""How a simulator's episodes end: which layer ends them, and which endings are the task's goal."""

import contextlib
import dataclasses
import numbers

import numpy as np

from safe_shield.access import find_layer
from safe_shield.errors import BadSystemError, warn
from safe_shield.found import FoundCrash, claims_success, counts_cost
from safe_shield.policies.policy import Policy
from safe_shield.simulation.agent_runs import fly_agent
from safe_shield.simulation.explorer import draw_actions
from safe_shield.simulation.noise import GlobalNoise
from safe_shield.simulation.plants import Session
from safe_shield.simulation.simulator import stepped_simulator
from safe_shield.system import System
from safe_shield.taps import Step, five_values, overheard
from safe_shield.view import PlantView, has_ended

_FEWEST, _MOST = 8, 100  # Random episodes.
_ENOUGH_STEPS = 10_000  # In which to meet a goal, where no test tells one from a crash.
_AGENTS = 10  # Episodes of an agent's.


@dataclasses.dataclass
class _Rewards:
    """What the backup's layer paid. A test of a crash gets those rewards, and not the wrappers'."""

    ordinary: list[float] = dataclasses.field(default_factory=list)
    endings: list[float] = dataclasses.field(default_factory=list)
    claimed: bool = False

    def add(self, steps: list[tuple[object, Step]]) -> None:
        for _, (_, reward, terminated, _, info) in steps:
            (self.endings if terminated else self.ordinary).append(float(reward))
            self.claimed |= bool(terminated) and claims_success(info)


def _require_one_end(view: PlantView, inner: list[tuple[object, Step]], outer: Step) -> bool:
    """Refuse a step that ends the episode for only the agent or the backup. Tell whether it is over."""
    state = view.state()
    if any(view.crashed(state, result) for _, result in inner):
        return True
    if outer[2] and view.system.any_ending_fails:
        raise BadSystemError(
            "a wrapper terminates the episodes, but the backup acts beneath it and would never "
            "see a crash; pass failed, or name that wrapper as backup_layer"
        )
    if inner and has_ended(inner[-1][1]) and not has_ended(outer):
        raise BadSystemError(
            "a wrapper goes on after the env inside it has ended its episode, but the backup acts "
            "beneath it and would stop there; name that wrapper as backup_layer"
        )
    return has_ended(outer)


def check_endings(session: Session, horizon: int) -> _Rewards:
    """Check on random episodes that the agent and the backup see the same ends."""
    env, view = session.env, stepped_simulator(session.system, session.env).view
    rewards, enough = _Rewards(), _ENOUGH_STEPS if view.system.any_ending_fails else 0
    for episode in range(_MOST):
        if episode >= _FEWEST and len(rewards.ordinary) >= enough:
            break
        env.reset()
        for action in draw_actions(env.action_space, session.rng, horizon):
            with overheard(view.plant) as inner:
                outer = env.step(action)
            rewards.add(inner)
            if _require_one_end(view, inner, outer):
                break
    return rewards


def with_cost(system: System) -> tuple[System, list[str]]:
    """Give a system with no test of a crash one for the env's cost, if that is zero at the start."""
    if system.failed is not None or system.failed_step is not None:
        return system, []
    costs, rng = [], np.random.default_rng(0)
    with GlobalNoise(0), contextlib.closing(system.make_env()) as env:
        plant = find_layer(env, system.backup_layer)
        for seed in range(_FEWEST):
            env.reset(seed=seed)
            info = five_values(plant.step(draw_actions(plant.action_space, rng, 1)[0]))[4]
            if not isinstance(info.get("cost"), numbers.Real | np.bool_):
                return system, []
            costs.append(info["cost"])
    if np.count_nonzero(costs) > 1:  # It is a running cost, such as that of fuel.
        return system, []
    note = (
        'A step with info["cost"] > 0 counts as a failure. If that is wrong, give failed or failed_step.'
    )
    return dataclasses.replace(system, failed_step=FoundCrash(np.empty(0), np.ones(1, bool))), [note]


def _paying_over(system: System, level: float) -> System:
    test = FoundCrash(np.array([level]), np.array([counts_cost(system)]))
    return dataclasses.replace(system, failed_step=test)


def with_goal(system: System, rewards: _Rewards) -> tuple[System, list[str]]:
    """Give a system a test of a crash, and a note, if random episodes show a goal."""
    if not (system.any_ending_fails and rewards.ordinary):
        return system, []
    best = max(rewards.ordinary)
    bar = best + abs(best) / 2 + np.std(rewards.ordinary)
    bonuses = [reward for reward in rewards.endings if reward > bar]
    if rewards.claimed:
        level, sign = np.inf, "info['is_success'] or info['success'] is true"
    elif best < 0 and min(rewards.ordinary) == best:  # All that an agent can do is to end it sooner.
        level, sign = best * (1 + 1e-6), "every step costs the same, and they cost no more"
    elif bonuses:
        level, sign = (bar + min(bonuses)) / 2, "their reward is far higher than any other step's"
    else:
        return system, []
    note = (
        f"Some terminations look like a success, since {sign}. They do not count as crashes. If that is "
        "wrong, say what a crash is, with failed or failed_step."
    )
    warn(note)
    return _paying_over(system, level), [note]


def with_agents_goal(system: System, session: Session, policy: Policy) -> tuple[System, list[str]]:
    """`with_goal`, for a goal that only an agent reaches: its episodes end on a sign of success."""
    plant, agents, randoms = stepped_simulator(session.system, session.env).plant, _Rewards(), _Rewards()
    for rewards, each in ((agents, policy), (randoms, None)):
        for _ in range(_AGENTS):
            with overheard(plant) as steps:
                fly_agent(session, each)
            rewards.add(steps)
    if not agents.ordinary:
        return system, []
    # A fall at speed can earn a little more than other steps, and a success earns far more.
    usual = max(np.quantile(agents.ordinary, 0.99), np.median(randoms.endings or randoms.ordinary))
    bar = usual + abs(usual) + np.std(agents.ordinary)
    bonuses = [reward for reward in agents.endings if reward > bar]
    if agents.claimed:
        level, sign = np.inf, "info['is_success'] or info['success']"
    elif len(bonuses) >= _AGENTS / 2:
        level = (bar + min(bonuses)) / 2
        sign = f"a reward above {level:.3g}"
    else:
        return system, []
    note = (
        f"A termination with {sign} counts as a success, since the agent's episodes end so. If that is "
        "wrong, give failed or failed_step."
    )
    return _paying_over(system, level), [note]
