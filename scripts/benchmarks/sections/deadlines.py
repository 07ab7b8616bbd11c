"""What a tight deadline does to a decision's time, to crashes and to freedom."""

import functools
import time
import warnings
from typing import Any

import numpy as np

import safe_shield as ss
from benchmarks.subjects.plants import WEAKER, balancers, benchmark, fit_all, fitted
from benchmarks.suite import Suite, Table

DEADLINES = (None, 1e-3, 3e-4)


def _decision_times(shield: ss.Shield, name: str, deadline: float | None, count: int) -> np.ndarray:
    """Explore in a loop of our own, and return each decision's seconds of CPU and by the clock."""
    env, rng, rows = WEAKER[name].make_env(), np.random.default_rng(0), list[Any]()
    supervisor = ss.Supervisor(shield, adapt=False, look_ahead=True, deadline=deadline)
    while len(rows) < count:
        env.reset(seed=len(rows))
        supervisor.reset()
        for action in WEAKER[name].explorer(env.action_space, rng, 100):
            state, began = shield.system.read_state(env), (time.thread_time(), time.perf_counter())
            decision = supervisor.decide(state, action)
            rows.append((time.thread_time() - began[0], time.perf_counter() - began[1]))
            if env.unwrapped.step(decision.action)[2] or decision.recovery:
                break
    return np.array(rows)


def _measure(suite: Suite, name: str, seed: int) -> dict[str, Any]:
    taught, size, rows = (
        fitted(suite, name, seed),
        10 if suite.quick else suite.episodes or 1000,
        {},
    )
    with warnings.catch_warnings(action="ignore", category=ss.ShieldWarning):
        benchmark(taught.system, WEAKER[name], seed + 700, 6 if suite.quick else 105).run(
            taught, adapt=True, look_ahead=True
        )
        bench = benchmark(taught.system, WEAKER[name], seed + 800, size)
        for deadline in DEADLINES:
            cpu, clock = 1e3 * _decision_times(taught, name, deadline, 10 * size).T
            score = bench.run(taught, adapt=False, look_ahead=True, deadline=deadline)
            rows[f"seed {seed}, deadline {deadline}"] = score.as_dict() | {
                "worst_cpu_ms": float(cpu.max()),
                "worst_clock_ms": float(clock.max()),
                "one_in_1000_clock_ms": float(np.quantile(clock, 0.999)),
            }
    return rows


def deadlines(suite: Suite) -> dict[str, Table]:
    """A plain Python simulator and a MuJoCo one, each with a twin that has seen 105 episodes."""
    names = balancers()[: 1 if suite.quick else None]
    fit_all(suite, names, suite.seeds)
    jobs, tables = [(name, seed) for name in names for seed in suite.seeds], dict[str, Table]()
    for (name, _), rows in zip(jobs, suite.cells(functools.partial(_measure, suite), jobs), strict=True):
        tables.setdefault(f"Deadlines, {name}", {}).update(rows)
    return tables
