"""The one place where a fit times its simulator: for an estimate, and to hold a limit on its time."""

import time
from typing import NamedTuple

from safe_shield.cuts import note_cut
from safe_shield.errors import warn
from safe_shield.plan import FULL_SIZE, Plan
from safe_shield.settings import BackupSettings, Settings
from safe_shield.simulation.explorer import draw_actions
from safe_shield.simulation.plants import open_session
from safe_shield.system import System

_HOUR = 3600.0
_SMALLER, _SMALLEST = 0.7, 0.005  # The sizes go down in coarse steps, so that noise seldom moves one.
_CORES = 2
_BESIDE_STEPS = 2.0  # A planned step's time, with the backup, resets and resuming, to a bare step's.
_LEARNING_SECONDS = 15.0  # For DTW, t-SNE and the network.
_PPO_SECONDS = 2e-4  # For each of a scout's steps, besides the simulator's.
_EPISODE_STEPS, _RECOVERY_STEPS = 300, 100  # Usual ones. The first counts its labelling.


class Planned(NamedTuple):
    """Settings with their `size` fixed, the seconds that they should take, and the most map steps."""

    settings: Settings
    seconds: float
    most_steps: float


def step_seconds(system: System, horizon: int) -> float:
    """Return the least time of a simulator's step, over a few short runs. The first may compile."""
    rates = []
    with open_session(system, system.make_env, 0) as session:
        for start in session.starts(6)[:, None]:
            actions = draw_actions(session.env.action_space, session.rng, min(horizon, 50))
            began = time.perf_counter()
            (run,), _ = session.simulator.explore(start, [actions])
            rates.append((time.perf_counter() - began) / len(run))
    return min(rates)


def _steps(system: System, settings: Settings, each: float) -> tuple[float, float]:
    """Return a fit's work in steps of `each` seconds: what its size sets, and what it does not."""
    plan, data = Plan.of(system, settings), settings.data
    sized: float = plan.search_steps if system.controller is None else 0
    sized += plan.scout_steps * (1 + _PPO_SECONDS / each) + plan.trial_steps
    fixed = data.states * _RECOVERY_STEPS if data.source == "samples" else 0
    if data.source == "samples" and settings.switch.threshold is not None:  # It runs no episodes.
        return sized, fixed
    if data.episodes:
        return sized, fixed + data.episodes * _EPISODE_STEPS
    most_episodes = FULL_SIZE[system.simulator is not None][0] * plan.size
    return sized + min(plan.map_steps, most_episodes * _EPISODE_STEPS), fixed


def planned(system: System, settings: Settings) -> Planned:
    """Fix the fit's size. It is the usual one, unless that would overrun `budget`, or else an hour."""
    alone = _BESIDE_STEPS * step_seconds(system, settings.data.horizon)
    each, budget = alone / _CORES, settings.data.budget
    limit = budget - min(_LEARNING_SECONDS, budget / 2) if budget else _HOUR
    if settings.data.size is None:
        size = 1.0
        while each * _steps(system, settings.replace(size=size), each)[0] > limit and size > _SMALLEST:
            size = float(f"{size * _SMALLER:.2g}")
        settings = _with_shorter_training(system, settings.replace(size=size), alone)
        if size < 1:
            _say_smaller(system, settings, each * _steps(system, settings, each)[0] > limit)
    plan = Plan.of(system, settings)
    most = limit / each if budget else plan.map_steps * (10 if plan.size == 1 else 1)
    return Planned(settings, each * sum(_steps(system, settings, each)) + _LEARNING_SECONDS, most)


def _say_smaller(system: System, settings: Settings, overruns: bool) -> None:
    size, budget = settings.data.size, settings.data.budget
    training = f", backup_steps={settings.rescue.backup_steps}" if system.controller is None else ""
    note_cut("budget" if budget else "the limit of an hour", f"left time for size={size:g}")
    if not budget:
        warn(
            f"the usual fit of this simulator would take over an hour, so this one has size={size:g}"
            f"{training}. Pass that to repeat it exactly, or a budget in seconds for a quicker one"
        )
    elif overruns:
        warn(
            f"a budget of {budget:g} s is too short for this simulator; the fit runs the fewest that it "
            "can use, and will take longer"
        )


def _with_shorter_training(system: System, settings: Settings, seconds: float) -> Settings:
    """Halve a backup's training, which has one core and is no part of `budget`, to within an hour."""
    rescue, usual = settings.rescue, BackupSettings.backup_steps
    chosen = rescue.backup_budget or rescue.backup_steps != usual
    if system.controller is not None or rescue.backup == "affine" or chosen:
        return settings
    while Plan.of(system, settings).backup_steps * seconds > _HOUR:
        settings = settings.replace(backup_steps=settings.rescue.backup_steps // 2)
    if settings.rescue.backup_steps < usual:
        note_cut("the limit of an hour", f"left time for backup_steps={settings.rescue.backup_steps}")
    return settings


def describe(system: System, plan: Planned) -> str:
    """Say how long a fit should take."""
    text = f"This fit should take about {max(round(plan.seconds / 60), 1)} min on two cores"
    if system.controller is None and plan.settings.rescue.backup != "affine":
        return f"{text}, and longer if it has to train a backup."
    return f"{text}."
