"""Whether agents can do their tasks under the shield, on a changed plant. Each seed takes one core."""

import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import safe_shield as ss
from benchmarks.clip import poses, save_clip
from benchmarks.sections.envs import EPISODE_SEEDS, compared, is_installed, score
from benchmarks.subjects.agents import GOOD_GAIT, fly, lander_pilot, summary, train_gait, train_ppo
from benchmarks.subjects.other_envs import ENVS, heavier_hopper
from benchmarks.suite import QUICK_FIT, Fit, Section, Suite, Table
from safe_shield.agents.training import supervised
from safe_shield.core.modes import keywords_of
from safe_shield.envs import lunar_lander_system
from safe_shield.policies.folder import AGENT

LANDER, HOPPER = "lander-continuous", "hopper"


class Trial:
    """One seed's agents and shields, which are kept in the results' folder."""

    def __init__(self, suite: Suite, seed: int) -> None:
        self.suite, self.folder, self.quick, self.seed = suite, suite.out, suite.quick, seed

    def size(self, usual: int) -> int:
        return max(usual // 100, 2) if self.quick else usual

    def episodes(self, count: int, skipped: int = 0) -> range:
        first = EPISODE_SEEDS + 1000 * self.seed + skipped
        return range(first, first + self.size(count))

    def gait(self) -> Path:
        path = self.folder / f"gait_{self.seed}"
        if not (path / AGENT).exists():
            train_gait(path, self.seed, 0 if self.quick else GOOD_GAIT)
        return path

    def shield(self, name: str, system: ss.System, agent: Any) -> Fit:
        size: dict[str, Any] = QUICK_FIT | {"episodes": 200} if self.quick else {}
        return self.suite.fit(name, self.seed, system, agent=agent, n_jobs=1, **size)

    def ready_lander(self) -> Fit:
        return self.shield("ready-lander", lunar_lander_system(), lander_pilot())

    def one_line_lander(self) -> Fit:
        return self.shield("one-line-lander", ENVS[LANDER].system(), lander_pilot())

    def hopper(self) -> Fit:
        return self.shield("hopper", ENVS[HOPPER].system(), self.gait())


def _landings(trial: Trial, shield: ss.Shield, facts: dict[str, Any]) -> Table:
    other, count = ENVS[LANDER], trial.size(300)
    mode = "map" if shield.system.set_state is None else "look_ahead"
    bare, real = other.make_real(), other.make_real()
    envs = {
        "unshielded": bare,
        "shielded": ss.SafetySupervisorWrapper(real, shield.copy(), **keywords_of(mode)),
    }
    table = {
        f"pilot, {name}": summary(
            fly(env, lander_pilot(), trial.episodes(100), other.has_crashed), "landed", "earned"
        )
        for name, env in envs.items()
    }
    rows = (score(LANDER, each, trial.seed, count, mode) for each in (shield, None))
    return table | {"random actions": compared(*rows), "fit": facts}


def ready_lander(trial: Trial) -> Table:
    return _landings(trial, *trial.ready_lander())


def one_line_lander(trial: Trial) -> Table:
    return _landings(trial, *trial.one_line_lander())


def gait(trial: Trial) -> Table:
    """Run a gait on the heavier Hopper for 10 episodes, expand once, and run it for 30 more.

    The first of those in which it falls with no shield, and not with one, is kept as a clip.
    """
    (shield, facts), agent, fell = trial.hopper(), trial.gait(), ENVS[HOPPER].has_crashed
    env, later = (
        ss.SafetySupervisorWrapper(heavier_hopper(), shield, look_ahead=True),
        trial.episodes(30, 10),
    )
    flights = {
        "in the simulator": fly(shield.system.make_env(), agent, later, fell),
        "unshielded": fly(heavier_hopper(), agent, later, fell),
        "first episodes": fly(env, agent, trial.episodes(10), fell),
    }
    began = time.perf_counter()
    expansion = shield.expand(agent=agent, n_jobs=1, progress=False)
    grown: dict[str, Any] = {"fit_seconds": time.perf_counter() - began, "verdict": str(expansion)}
    grown["taken"] = expansion.taken
    flights["expanded"] = fly(env, agent, later, fell)
    shield.save(trial.folder / f"expanded_{trial.seed}.shield")
    pairs = zip(later, flights["unshielded"], flights["expanded"], strict=True)
    if caught := [seed for seed, bare, guarded in pairs if bare.crashed and not guarded.crashed]:
        runs = {"No shield": None, "Shielded": shield}
        shown = {title: poses(heavier_hopper(), each, agent, caught[0]) for title, each in runs.items()}
        save_clip(trial.folder / f"gait_{trial.seed}.gif", shown, env.get_wrapper_attr("dt"))
    table = {name: summary(each, "earned") for name, each in flights.items()}
    return table | {"fit": facts, "expansion": grown}


def lander_training(trial: Trial) -> Table:
    """PPO from scratch. A hand-over costs what the env takes for a crash, or it would be a way out."""
    shield, other = trial.ready_lander()[0], ENVS[LANDER]
    table, models = {}, {}

    def scored(model: Any, under: ss.Shield | None) -> dict[str, Any]:
        env = supervised(other.make_real(), shield.system, under, look_ahead=True, adapt=False)
        return summary(fly(env, model, trial.episodes(30, 500), other.has_crashed), "earned", "landed")

    for rule, each in {"unshielded": None, "shielded": shield}.items():
        steps = trial.size(500_000)
        run = train_ppo(
            other.make_real, shield.system, each, steps, trial.seed, legged=False, penalty=100.0
        )
        models[rule] = run.model
        table[rule] = {
            "training_crashes": run.crashes,
            "training_stops": run.stops,
            "training_seconds": run.seconds,
        } | scored(run.model, each)
    # These tell a shield that stops a good agent from an agent that has learned to fall.
    return table | {
        "unshielded, then put under the shield": scored(models["unshielded"], shield),
        "shielded, then let loose": scored(models["shielded"], None),
    }


def _section(env: str, fit: Callable[[Trial], Fit], measure: Callable[[Trial], Table]) -> Section:
    """Return a section with two cells for each seed: its fit, and what is measured under that."""

    def section(suite: Suite) -> dict[str, Table]:
        if not is_installed(env):
            return {}
        trials = [(Trial(suite, seed),) for seed in suite.seeds]
        suite.cells(lambda trial: fit(trial).facts, trials)
        tables = zip(suite.seeds, suite.cells(measure, trials), strict=True)
        return {f"{suite.section}, seed {seed}": table for seed, table in tables}

    return section


SECTIONS = {
    "ready-lander": _section(LANDER, Trial.ready_lander, ready_lander),
    "one-line-lander": _section(LANDER, Trial.one_line_lander, one_line_lander),
    "gait": _section(HOPPER, Trial.hopper, gait),
    "lander-training": _section(LANDER, Trial.ready_lander, lander_training),
}
