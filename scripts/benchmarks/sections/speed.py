"""Speed beside a peer on the same data and threads, and how time and memory grow."""

import functools
import pickle
import resource
import subprocess
import sys
import time
import timeit
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from joblib.externals.loky import ProcessPoolExecutor

import safe_shield as ss
from benchmarks.scores import training_of
from benchmarks.subjects.plants import PERTURBED
from benchmarks.suite import QUICK_FIT, QUICK_PAPER, Section, Suite, Table
from safe_shield.envs.quadcopter import quadcopter_system, sample_states
from safe_shield.evaluation.exploration import motor_explorer
from safe_shield.protocols import Recoveries
from safe_shield.simulation.recovery import RECOVERED
from safe_shield.simulation.simulator import simulator_of

# The peers are imported where they are used, so that they weigh on no measurement of memory.

SYSTEM = quadcopter_system()


@functools.cache
def fitted(preset: str, seed: int, quick: bool) -> ss.Shield:
    small = QUICK_PAPER if preset == "paper" else QUICK_FIT
    return ss.fit_shield(SYSTEM, preset=preset, seed=seed, **(small if quick else {}))


def real_recoveries(count: int, seed: int) -> tuple[np.ndarray, Recoveries]:
    states = sample_states(np.random.default_rng(1000 + seed), count)
    return states, simulator_of(SYSTEM, PERTURBED()).recover(states, True)


def best_times(functions: Sequence[Callable[[], Any]], number: int, rounds: int = 15) -> np.ndarray:
    """Return the least seconds per call of each, taking turns so that all meet the same noise."""
    times = [[timeit.timeit(each, number=number) for each in functions] for _ in range(rounds)]
    return np.min(times, axis=0) / number


def row(ours: float, peer: float, difference: float | None = None, unit: float = 1e6) -> dict[str, Any]:
    return {
        "ours": ours * unit,
        "peer": peer * unit,
        "times_faster": peer / ours,
        "difference": difference,
    }


def require_agreement(name: str, difference: float, tolerance: float) -> float:
    if not difference <= tolerance:
        raise SystemExit(f"{name} disagrees with its peer by {difference:g}")
    return float(difference)


def dtw(suite: Suite) -> dict[str, Table]:
    from dtaidistance import dtw_ndim

    from safe_shield.fitting.dtw import dtw_matrix
    from safe_shield.fitting.embedding import comparable

    _, recoveries = real_recoveries(100 if suite.quick else 2000, suite.seed)
    paths = comparable(SYSTEM, recoveries.trajectories, 24)
    results: dict[str, np.ndarray] = {}
    ours, peer = best_times(
        [
            lambda: results.update(ours=dtw_matrix(paths)),
            lambda: results.update(peer=dtw_ndim.distance_matrix_fast(paths, parallel=True)),
        ],
        number=1,
        rounds=3,
    )
    error = np.max(np.abs(results["ours"] - results["peer"]) / np.maximum(results["peer"], 1e-9))
    name = f"DTW of {len(paths):,} recoveries, beside dtaidistance"
    return {"Seconds": {name: row(ours, peer, require_agreement("DTW", error, 1e-4), 1)}}


def _query_row(shield: Any) -> dict[str, Any]:
    import torch

    modules: list[torch.nn.Module] = []
    for weights, bias in shield.mapping.layers:
        linear = torch.nn.Linear(*weights.shape)
        linear.load_state_dict({"weight": torch.tensor(weights.T), "bias": torch.tensor(bias)})
        modules += [linear, torch.nn.ReLU()]
    network, states = torch.nn.Sequential(*modules[:-1]), shield.landmarks.states
    _, _, mean, gain = shield.mapping.scaling
    inputs = torch.tensor((SYSTEM.features_of(states) - mean) * gain, dtype=torch.float32)
    state, single, squash = states[0], inputs[0], shield.mapping.squash
    with torch.inference_mode():
        points = (squash * network(inputs).tanh() if squash else network(inputs)).numpy()
        ours, peer = best_times([lambda: shield.safety(state), lambda: network(single)], 2000)
    error = np.abs(points - shield.project(states)).max()
    return row(ours, peer, require_agreement("the mapping", error, 1e-3))


def _stepper(env: gym.Env) -> Callable[[], None]:
    """Return what resets an env and holds it still for 200 steps."""
    action = np.zeros_like(env.action_space.sample())

    def episode() -> None:
        env.reset(seed=None)
        for _ in range(200):
            terminated = env.step(action)[2]
        if terminated:
            raise SystemExit("the timed steps must not include a hand-over")

    return episode


def _explorations(env: gym.Env, count: int, seed: int) -> list[np.ndarray]:
    rng = np.random.default_rng(seed)
    return [motor_explorer(env.action_space, rng, 250) for _ in range(count)]


def _decide(supervisor: ss.Supervisor, count: int, seed: int) -> np.ndarray:
    """Explore in a loop of our own. Return rows of (CPU s, clock s, whether the agent had control)."""
    env, rows, rng = PERTURBED(), np.empty((count, 3)), np.random.default_rng(seed)
    plant: Any = env.unwrapped
    actions: Iterator[np.ndarray] = iter(())
    for index in range(count):
        if (action := next(actions, None)) is None or supervisor.crashed:
            env.reset(seed=index)
            supervisor.reset()
            actions = iter(np.tile(motor_explorer(env.action_space, rng, 250), (4, 1)))
            action = next(actions)
        agents = not supervisor.backup_in_control
        clock, cpu = time.perf_counter(), time.thread_time()
        decision = supervisor.decide(plant.state, action)
        rows[index] = time.thread_time() - cpu, time.perf_counter() - clock, agents
        (plant if decision.backup else env).step(decision.action)
        actions = iter(()) if decision.recovery else actions
    return rows


def _first_decisions(pickled: bytes, count: int, seed: int, look_ahead: bool) -> dict[str, float]:
    shield = pickle.loads(pickled)
    cpu, clock, _ = 1e6 * _decide(ss.Supervisor(shield, look_ahead=look_ahead), count, seed).T
    times = {
        "first": cpu[0],
        "median": np.median(cpu),
        "worst": cpu.max(),
        "worst_by_the_clock": clock.max(),
    }
    return times | {
        "adaptations": shield.updates,
        "twin_steps": shield.twin.counts.steps if shield.twin else 0,
    }


def decisions(suite: Suite) -> dict[str, Table]:
    count, seed, table = 500 if suite.quick else 100_000, suite.seed, {}
    for name, preset, look_ahead in [
        ("default", "default", False),
        ("look-ahead", "default", True),
        ("paper", "paper", False),
    ][: 1 if suite.quick else 3]:
        pickled = pickle.dumps(fitted(preset, seed, suite.quick))
        table[name] = _in_new_process(_first_decisions, pickled, count, seed, look_ahead)
    screened = fitted("default", seed, suite.quick).copy()
    learner = ss.Supervisor(screened, look_ahead=True)
    _decide(learner, 2000, seed)
    learner.wait()
    unscreened = screened.copy()
    unscreened.certainty = 1
    runs = [
        _decide(ss.Supervisor(each, adapt=False, look_ahead=True), count, seed + 1)
        for each in (screened, unscreened) * 2
    ]
    ours, peer = np.reshape([rows[rows[:, 2] > 0, 0].mean() for rows in runs], (2, 2)).min(axis=0)
    return {
        f"Microseconds of CPU, {count:,} decisions while adapting, in a new process": table,
        "Microseconds": {
            "mean decision on the agent's action, beside a rollout at every step": row(ours, peer)
        },
    }


def steps(suite: Suite) -> dict[str, Table]:
    shields = {name: fitted(name, suite.seed, suite.quick) for name in ("default", "paper")}
    table = {f"safety(state), {name}, beside torch": _query_row(each) for name, each in shields.items()}
    make = functools.partial(gym.make, "SafeShield/Quadcopter-v0")
    envs = [
        make(),
        ss.SafetySupervisorWrapper(make(), shields["default"].copy()),
        gym.make("Pendulum-v1"),
    ]
    for seed, actions in enumerate(_explorations(envs[1], 5 if suite.quick else 40, suite.seed)):
        envs[1].reset(seed=seed)  # So that the twin is trusted, and is checked against the timed steps.
        any(envs[1].step(action)[2] for action in actions)
    bare, shielded, pendulum = best_times([_stepper(env) for env in envs], 5, 40) / 200
    apart = np.abs(SYSTEM.read_state(envs[0]) - SYSTEM.read_state(envs[1])).max()
    table["shielded step, beside unshielded"] = row(
        shielded, bare, require_agreement("a step", apart, 0)
    )
    table["shielded step, beside Pendulum-v1"] = row(shielded, pendulum)
    table["quadcopter step, beside Pendulum-v1"] = row(bare, pendulum)
    return {"Microseconds": table}


def adaptation(suite: Suite) -> dict[str, Table]:
    from sklearn.gaussian_process import GaussianProcessRegressor
    from sklearn.gaussian_process.kernels import RBF, ConstantKernel

    count, times = 100 if suite.quick else 2000, {}
    states, real = real_recoveries(count, suite.seed)
    for preset in ("default", "paper"):
        shield, pauses = fitted(preset, suite.seed, suite.quick).copy(), []
        for rows in np.arange(count).reshape(-1, 20):
            began = time.perf_counter()
            shield.add_recoveries(states[rows], real.outcomes[rows] == RECOVERED)
            pauses.append(time.perf_counter() - began)
        times[preset] = float(np.median(pauses[-3:]))
    process, settings = training_of(shield).process, shield.settings.revision
    mean, deviation, amplitude = process.predict()
    table = {}
    for name, optimizer in {"same kernel": None, "kernel tuned": "fmin_l_bfgs_b"}.items():
        kernel = ConstantKernel(amplitude) * RBF(settings.length_scale)
        peer = GaussianProcessRegressor(kernel, alpha=amplitude * settings.noise, optimizer=optimizer)
        began = time.perf_counter()
        with warnings.catch_warnings(action="ignore"):
            peer.fit(process.points, process.tallies[:, 0] - 0.5)
        peer_mean, peer_deviation = peer.predict(process.queries, return_std=True)
        seconds = time.perf_counter() - began
        error = max(np.abs(peer_mean + 0.5 - mean).max(), np.abs(peer_deviation - deviation).max())
        checked = None if optimizer else require_agreement("the GP", error, 1e-3)
        table[f"paper, beside scikit-learn, {name}"] = row(times["paper"], seconds, checked, 1e3)
        table[f"default, beside scikit-learn, {name}"] = row(times["default"], seconds, None, 1e3)
    return {f"Milliseconds to adapt at {count:,} feedback states": table}


def start_up(suite: Suite) -> dict[str, Table]:
    command = [sys.executable, "-m", "safe_shield", "--help"]
    (usage,) = best_times([lambda: subprocess.run(command, check=True, capture_output=True)], 1, 3)
    return {"Start-up": {"safe-shield --help": {"seconds": usage}}}


def _megabytes() -> float:
    """Return this process's peak memory. Linux's getrusage would count the parent's too."""
    if sys.platform != "linux":
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    with open("/proc/self/status") as status:
        return next(int(line.split()[1]) for line in status if line.startswith("VmHWM")) / 1024


def _in_new_process(function: Callable[..., Any], *arguments: Any) -> Any:
    with ProcessPoolExecutor(1) as pool:  # Python's own would import the script, and with it torch.
        return pool.submit(function, *arguments).result()


def _measure_fit(settings: dict[str, Any]) -> dict[str, float]:
    began = time.perf_counter()
    ss.fit_shield(SYSTEM, **settings)
    return {"seconds": time.perf_counter() - began, "peak_MB": _megabytes()}


def fit_growth(suite: Suite) -> dict[str, Table]:
    cases: Table = {
        "default": {},
        "default, 4 times the episodes": {"episodes": 108_000},
        "paper": {"preset": "paper"},
    }
    cases = {"quick": QUICK_FIT} if suite.quick else cases
    return {
        "Fit": {
            name: _in_new_process(_measure_fit, settings | {"seed": suite.seed})
            for name, settings in cases.items()
        }
    }


def _measure_feedback(pickled: bytes, marks: Sequence[int], seed: int) -> Table:
    shield, table, pauses = pickle.loads(pickled), Table(), list[float]()
    while len(shield.feedback) < marks[-1]:
        states, real = real_recoveries(20, seed + len(pauses))
        safe, paths = real.outcomes == RECOVERED, real.trajectories
        shield.add_recoveries(states[:19], safe[:19], paths[:19])
        began = time.perf_counter()
        shield.add_recoveries(states[19:], safe[19:], paths[19:])  # This one sets off the adaptation.
        pauses.append(1e3 * (time.perf_counter() - began))
        if len(shield.feedback) in marks:
            table[f"{shield.origin['preset']}, {len(shield.feedback):,} recoveries"] = {
                "adaptations": shield.updates,
                "median_of_last_50_ms": float(np.median(pauses[-50:])),
                "worst_ms": max(pauses),
                "peak_MB": _megabytes(),
            }
    return table


def feedback_growth(suite: Suite) -> dict[str, Table]:
    marks, table = (40, 100) if suite.quick else (2000, 10_000, 60_000, 100_000), Table()
    for preset in ("default", "paper"):
        pickled = pickle.dumps(fitted(preset, suite.seed, suite.quick))
        table |= _in_new_process(_measure_feedback, pickled, marks, suite.seed)
    return {"Feedback": table}


SECTIONS: dict[str, Section] = {
    "dtw": dtw,
    "steps": steps,
    "decisions": decisions,
    "adaptation": adaptation,
    "start-up": start_up,
    "fit-growth": fit_growth,
    "feedback-growth": feedback_growth,
}
