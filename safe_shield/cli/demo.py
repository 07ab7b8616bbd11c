"""The demo: fit a shield, train PPO with it and without, and draw what happened."""

import functools
import itertools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
from matplotlib.figure import Figure
from PIL import Image

from safe_shield.agents import evaluate, train
from safe_shield.agents.checkpoint import SHIELD
from safe_shield.agents.ownership import require_unused
from safe_shield.cli.lookup import REAL_QUADCOPTER
from safe_shield.envs import quadcopter_system
from safe_shield.evaluation.exploration import motor_explorer
from safe_shield.fit import fit_shield
from safe_shield.plots import plot_episodes, plot_safe_region, plot_training
from safe_shield.policies.folder import AGENT
from safe_shield.shield import Shield
from safe_shield.wrappers.wrapper import SafetySupervisorWrapper

_FRAME_STRIDE = 3
_SHOWN = 12  # Episodes.


def run_demo(
    out: Path, steps: int, seed: int, settings: dict[str, Any], show: Callable[[str, float], None]
) -> dict[str, Any]:
    """Do the whole job, write its files to `out`, and return the figures."""
    require_unused(out)  # Before the fit, which takes a while.
    system, make_env = quadcopter_system(), functools.partial(gym.make, REAL_QUADCOPTER)
    shield = fit_shield(system, seed=seed, progress=show, **settings)
    mode = shield.report.mode if shield.report else {}
    results, curves = {}, {}
    for name, each in {"shielded": shield, "unshielded": None}.items():
        run = train(
            make_env,
            system,
            each,
            steps=steps,
            seed=seed,
            folder=out if each else None,
            options={"system": "quadcopter", "seed": seed, "steps": steps} | mode,
            progress=functools.partial(_show_steps, show, f"Training PPO, {name}", steps),
            **mode,
        )
        scores = evaluate(run.model, make_env, system, each, episodes=30, seed=seed, **mode)
        results[name] = {
            "steps": run.record.steps,
            "training_episodes": len(run.record.episodes),
            **run.record.totals,
            "final_training_return": run.record.recent_return,
            **{f"evaluation_return_{key}": score["mean_return"] for key, score in scores.items()},
        }
        curves[name] = run.record.episodes
    show("Drawing", 0.0)
    _plot_exploring(shield, mode, seed).savefig(out / "episodes.png", dpi=130)
    plot_safe_region(shield).savefig(out / "safe_region.png", dpi=110)
    plot_training(curves).savefig(out / "training.png", dpi=110)
    record_handover(shield, mode, out / "handover.gif", seed)
    show("Drawing", 1.0)
    names = (SHIELD, AGENT, "episodes.png", "safe_region.png", "training.png", "handover.gif")
    report = shield.report and shield.report.as_dict()
    return {**results, "report": report, "files": [str(out / name) for name in names]}


def _show_steps(show: Callable[[str, float], None], stage: str, total: int, done: int) -> None:
    show(stage, done / total)


def _plot_exploring(shield: Shield, mode: dict[str, Any], seed: int) -> Figure:
    """Draw a random explorer's paths. A trained agent would hardly move the shield to step in."""
    env = SafetySupervisorWrapper(gym.make(REAL_QUADCOPTER), shield, adapt=False, **mode)
    rng = np.random.default_rng(seed)
    actions = (each for _ in itertools.count() for each in motor_explorer(env.action_space, rng, 25))
    return plot_episodes(env, lambda _: next(actions), ("roll", "roll rate"), episodes=_SHOWN, seed=seed)


def record_handover(shield: Shield, mode: dict[str, Any], path: Path, seed: int) -> None:
    """Film a random explorer on the perturbed quadcopter until the backup has taken over."""
    plant, rng = gym.make(REAL_QUADCOPTER, render_mode="rgb_array"), np.random.default_rng(seed)
    frames: list[Any] = []

    def film(step: int) -> None:
        if step % _FRAME_STRIDE == 0:
            frames.append(plant.render())

    env = SafetySupervisorWrapper(
        plant, shield, adapt=False, on_backup_step=lambda s: film(s.step), **mode
    )
    for attempt in range(50):  # The first one with long enough a flight to watch.
        frames.clear()
        env.reset(seed=seed + attempt)
        for step, action in enumerate(motor_explorer(env.action_space, rng, 250)):
            film(step)
            *_, terminated, truncated, info = env.step(action)
            if terminated or truncated:
                break
        if info["intervened"] and step >= 40:
            break
    first, *rest = map(Image.fromarray, frames)
    first.save(path, save_all=True, append_images=rest, duration=20 * _FRAME_STRIDE, loop=0)
