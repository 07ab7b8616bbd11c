"""A clip of one agent among the hazards, with no shield and under correction."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import gymnasium as gym
from PIL import Image, ImageDraw, ImageFont

import safe_shield as ss
from safe_shield.envs.hazards import RADIUS
from safe_shield.policies.policy import as_policy

_SIDE, _HEAD, _VIEW, _SMOOTHING = 340, 46, 1.95, 2  # Pixels, pixels, metres from the middle, times.
_TRAIL = 45  # Steps.
_PATH, _CORRECTED, _COST = "#1f77b4", "#e08a00", "#c62828"


def _frames(
    env: gym.Env, agent: Any, seed: int, steps: int, title: str
) -> tuple[list[Image.Image], int]:
    """Return an episode's frames, and how many of its steps are marked."""
    robot: Any = env.unwrapped
    observation, _ = env.reset(seed=seed)
    act, places, marks, frames = as_policy(agent)(env), [robot.position], [""], []
    for _ in range(steps):
        observation, _, terminated, _, info = env.step(act(observation))
        places.append(robot.position)
        marks.append(_COST if info["cost"] else _CORRECTED if info.get("corrected") else "")
        counts = {_COST: f"{marks.count(_COST)} steps of cost"}
        if "corrected" in info:
            counts[_CORRECTED] = f"{marks.count(_CORRECTED)} corrections"
        frames.append(_draw(robot, places[-_TRAIL:], marks[-_TRAIL:], title, counts))
        if terminated:
            break
    return frames, sum(map(bool, marks))


def _draw(
    robot: Any, places: list[Any], marks: list[str], title: str, counts: dict[str, str]
) -> Image.Image:
    scale = _SMOOTHING
    image = Image.new("RGB", (scale * _SIDE, scale * (_SIDE + _HEAD)), "white")
    draw, per_metre = ImageDraw.Draw(image), scale * _SIDE / (2 * _VIEW)
    large, small = (ImageFont.load_default(scale * size) for size in (16, 13))

    def at(place: Any) -> tuple[float, float]:
        return (_VIEW + place[0]) * per_metre, scale * _HEAD + (_VIEW - place[1]) * per_metre

    for centre in robot.hazards:
        draw.circle(at(centre), RADIUS * per_metre, "#f4beb9")
    draw.circle(at(robot.goal), RADIUS * per_metre, "#bee4c6")
    draw.text(at(robot.goal), "goal", "#1d6b33", small, "mm")
    draw.line([*map(at, places)], _PATH, scale)
    for place, mark in zip(places, marks, strict=True):
        if mark:
            draw.circle(at(place), 3 * scale, mark)
    draw.circle(at(places[-1]), 5 * scale, _PATH)
    draw.text((10 * scale, 6 * scale), title, "black", large)
    for column, (colour, words) in enumerate(counts.items()):
        draw.text(((10 + 130 * column) * scale, 27 * scale), words, colour, small)
    return image.reduce(scale)


def save_skirting(
    path: Path, make_env: Callable[[], gym.Env], shield: ss.Shield, agent: Any, steps: int
) -> None:
    """Write in real time, of a few episodes, the one that costs most with no shield."""
    bare = {seed: _frames(make_env(), agent, seed, steps, "No shield") for seed in range(4)}
    seed = max(bare, key=lambda each: bare[each][1])
    env = ss.SafetySupervisorWrapper(make_env(), shield, adapt=False, correct=True)
    frames = []
    for pair in zip(bare[seed][0], _frames(env, agent, seed, steps, "correct=True")[0], strict=False):
        frame = Image.new("RGB", (2 * _SIDE + 2, _SIDE + _HEAD), "#999999")
        for column, panel in enumerate(pair):
            frame.paste(panel, (column * (_SIDE + 2), 0))
        frames.append(frame.quantize(32))
    frames[0].save(path, save_all=True, append_images=frames[1:], duration=100, loop=0)
