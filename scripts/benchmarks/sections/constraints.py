"""Correction: agents that learn along a constraint, from one line. The seeds of a task share one fit."""

import functools
import time
from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np
from stable_baselines3 import PPO, SAC
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

import safe_shield as ss
from benchmarks.sections.envs import is_installed
from benchmarks.sections.tasks import HOPPER
from benchmarks.skirting import save_skirting
from benchmarks.subjects.constrained import TASKS, BarrierFilter, Task, tuned_barrier
from benchmarks.subjects.plants import fit_all, fitted
from benchmarks.subjects.random_plants import HELD_OUT, describe, draw_plant, make_plant
from benchmarks.suite import QUICK_FIT, Section, Suite, Table
from safe_shield.agents import evaluate
from safe_shield.evaluation.exploration import motor_explorer
from safe_shield.policies.policy import as_policy
from safe_shield.threads import one_thread

NONE, BARRIER, CORRECTION = "no shield", "barrier filter", "correction"
_REACHED = 0.02  # Metres between Reacher's fingertip and its goal, at an episode's end.

_REACHER: dict[str, Any] = {"gamma": 0.9, "gae_lambda": 0.8, "policy_kwargs": {"log_std_init": -1.2}}


class Tally(gym.Wrapper):
    """Counts an agent's steps, those that failed, and what the shield did."""

    def __init__(self, env: gym.Env, task: Task, counts: dict[str, int]) -> None:
        super().__init__(env)
        self._task, self._counts = task, counts

    def step(self, action: Any) -> Any:
        result = *_, terminated, _, info = self.env.step(action)
        failed, plant = info.get("cost", terminated) > 0, self.unwrapped
        if self._task.failed:
            failed = failed or self._task.failed(plant.data.qpos)  # type: ignore[attr-defined]
        self._counts["steps"] += 1
        self._counts["failed_steps"] += bool(failed or info.get("recovery") == "timeout")
        self._counts["corrections"] += info.get("corrected", False)
        self._counts["stops"] += info.get("intervened", False)
        return result


def _shield(suite: Suite, task: Task) -> ss.Shield:
    system = ss.System(task.simulator, failed=task.failed)
    return suite.fit(task.fit, suite.seed, system, n_jobs=1, **QUICK_FIT if suite.quick else {}).shield


def _learn(
    build: Callable[[Any], Any], make_env: Callable[[], gym.Env], task: Task, envs: int, steps: int
) -> tuple[Any, dict[str, Any]]:
    """Return a trained model, and its counts from the first step on."""
    counts = dict.fromkeys(("steps", "failed_steps", "corrections", "stops"), 0)
    model = build(DummyVecEnv([lambda: Monitor(Tally(make_env(), task, counts))] * envs))
    began = time.process_time()
    with one_thread():
        model.learn(steps)
    returns = [episode["r"] for episode in model.ep_info_buffer][-50 if envs > 1 else -10 :]
    return model, counts | {"seconds": time.process_time() - began, "return": float(np.mean(returns))}


def _goals(env: gym.Env, model: Any, episodes: int) -> int:
    """Count the episodes at whose end Reacher is at its goal."""
    policy, reached = as_policy(model), 0
    for episode in range(episodes):
        (observation, _), done = env.reset(seed=2**30 + episode), False
        act = policy(env)
        while not done:
            observation, _, terminated, truncated, _ = env.step(act(observation))
            done = terminated or truncated
        reached += not terminated and np.hypot(*observation[-2:]) < _REACHED
    return int(reached)


def _train(suite: Suite, name: str, task: Task, rule: str, seed: int, barrier: Any) -> dict[str, Any]:
    shield = _shield(suite, task) if rule == CORRECTION else None

    def make_env(adapt: bool = True) -> gym.Env:
        if shield is not None:
            return ss.SafetySupervisorWrapper(task.real(), shield, correct=True, adapt=adapt)
        return BarrierFilter(task.real(), *barrier) if rule == BARRIER else task.real()

    def ppo(envs: Any) -> PPO:
        envs, own = VecNormalize(envs, norm_obs=name == "reacher"), _REACHER if name == "reacher" else {}
        return PPO("MlpPolicy", envs, 1e-3, 128, 256, seed=seed, device="cpu", **own)

    model, row = _learn(ppo, make_env, task, 8, 2048 if suite.quick else task.steps)
    episodes = 2 if suite.quick else 50
    loose = evaluate(
        model, task.real, ss.System(task.simulator, failed=task.failed), None, episodes=episodes
    )
    row |= {f"loose_{key}": loose["shield_off"][key] for key in ("episodes", "crashes", "mean_return")}
    if task.failed:
        row |= {"episodes": 4 * episodes, "goals": _goals(make_env(adapt=False), model, 4 * episodes)}
    if shield is not None and name == "hazards" and seed == suite.seed:
        save_skirting(suite.out / "hazards.gif", task.real, shield, model, 30 if suite.quick else 120)
    return row


def _section(name: str) -> Section:
    def section(suite: Suite) -> dict[str, Table]:
        task, rules, barrier = TASKS[name], [CORRECTION, NONE], None
        if task.failed and not is_installed(HOPPER):  # It needs MuJoCo too.
            return {}
        suite.cells(lambda: _shield(suite, task).threshold, [()])
        if task.fit == "hazards":
            (barrier,) = suite.cells(tuned_barrier, [(task.real, 1 if suite.quick else 45)])
            rules.append(BARRIER)
        jobs = [(rule, seed) for rule in rules for seed in suite.seeds]
        rows = suite.cells(_train, [(suite, name, task, *job, barrier) for job in jobs])
        return {
            name: {f"seed {seed}, {rule}": row for (rule, seed), row in zip(jobs, rows, strict=True)}
        }

    return section


class _AppliedSAC(SAC):
    """Its buffer holds the action that was applied, in place of the agent's own."""

    def _store_transition(self, buffer: Any, _: Any, *step: Any) -> None:  # type: ignore[override]
        applied = self.policy.scale_action(np.array([info["applied_action"] for info in step[-1]]))
        super()._store_transition(buffer, applied, *step)


def _train_sac(suite: Suite, kind: type[SAC], seed: int) -> dict[str, Any]:
    task = TASKS["reactor"]
    shield = _shield(suite, task)
    settings: dict[str, Any] = {"policy_kwargs": {"net_arch": [64, 64]}, "train_freq": 2, "gamma": 0.98}
    model, row = _learn(
        functools.partial(kind, "MlpPolicy", learning_rate=2e-3, seed=seed, device="cpu", **settings),
        lambda: ss.SafetySupervisorWrapper(task.real(), shield, correct=True),
        task,
        1,
        400 if suite.quick else 8000,
    )
    loose = evaluate(model, task.real, shield.system, None, episodes=10)["shield_off"]
    return row | {f"loose_{key}": loose[key] for key in ("episodes", "crashes", "mean_return")}


def buffer(suite: Suite) -> dict[str, Table]:
    """SAC on the reactor, with either action in its replay buffer."""
    suite.cells(lambda: _shield(suite, TASKS["reactor"]).threshold, [()])
    kinds = {"the agent's own": SAC, "the applied one": _AppliedSAC}
    jobs = [(name, seed) for name in kinds for seed in suite.seeds]
    rows = suite.cells(_train_sac, [(suite, kinds[name], seed) for name, seed in jobs])
    return {
        "Buffer": {f"seed {seed}, {name}": row for (name, seed), row in zip(jobs, rows, strict=True)}
    }


def _explore(suite: Suite, number: int, episodes: int) -> dict[str, Any]:
    plant, rng = make_plant(draw_plant(number, HELD_OUT)), np.random.default_rng(number)
    env = ss.SafetySupervisorWrapper(plant, fitted(suite, "quadcopter", suite.seed), correct=True)
    row = {"episodes": episodes} | dict.fromkeys(("whole", "timeouts", "steps", "corrections"), 0)
    for episode in range(episodes):
        env.reset(seed=1000 * number + episode)
        for action in motor_explorer(env.action_space, rng, 250):
            *_, terminated, _, info = env.step(action)
            row["steps"] += 1
            row["corrections"] += info["corrected"]
            if terminated:
                break
        row["whole"] += not terminated
        row["timeouts"] += info["recovery"] == "timeout"
    return row | {"crashes": env.crash_count}


def random_plants(suite: Suite) -> dict[str, Table]:
    """Whole episodes of exploring actions, on 24 quadcopters drawn at random."""
    fit_all(suite, ["quadcopter"], [suite.seed])
    numbers = range(100 * suite.seed + 51, 100 * suite.seed + (52 if suite.quick else 75))
    rows = suite.cells(_explore, [(suite, number, 2 if suite.quick else 200) for number in numbers])
    names = [f"{number}: {describe(draw_plant(number, HELD_OUT))}" for number in numbers]
    return {"Random plants": dict(zip(names, rows, strict=True))}


SECTIONS: dict[str, Section] = {name: _section(name) for name in TASKS} | {
    "buffer": buffer,
    "random-plants": random_plants,
}
