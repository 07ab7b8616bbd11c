"""A clip of one Hopper episode, with no shield and under one. It is drawn flat, and needs no OpenGL."""

from pathlib import Path
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from PIL import Image, ImageDraw, ImageFont

import safe_shield as ss
from safe_shield.policies.policy import as_policy

_WIDTH, _HEIGHT, _FLOOR, _PER_METRE = 340, 290, 255, 115  # Pixels.
_SMOOTHING = 2
_STRIDE, _BEFORE, _AFTER = 5, 330, 130  # Steps: of a frame, before the hand-over, and after a fall.
_COLOURS = {"agent": "#1f77b4", "backup": "#e08a00", "recovered": "#2a9d4a", "fallen": "#c62828"}
_WORDS = {
    "agent": "The agent hops",
    "backup": "The backup has taken over",
    "recovered": "Caught",
    "fallen": "Fallen",
}


class Pose(NamedTuple):
    """Each capsule's two ends in the plane and its radius, in metres, and who is in control."""

    capsules: np.ndarray
    phase: str


def _pose(env: gym.Env, phase: str) -> Pose:
    plant: Any = env.unwrapped
    (radii, halves, _), centres = plant.model.geom_size[1:].T, plant.data.geom_xpos[1:, ::2]
    axes = halves[:, None] * plant.data.geom_xmat[1:, [2, 8]]
    return Pose(np.column_stack([centres - axes, centres + axes, radii]), phase)


def poses(plant: gym.Env, shield: ss.Shield | None, agent: Any, seed: int) -> list[Pose]:
    """Run one episode. After a fall the plant goes on, limp, so that the fall can be seen."""
    seen, env = list[Pose](), plant
    if shield is not None:
        env = ss.SafetySupervisorWrapper(
            plant,
            shield,
            adapt=False,
            look_ahead=True,
            on_backup_step=lambda _: seen.append(_pose(plant, "backup")),
        )
    (observation, _), done = env.reset(seed=seed), False
    act = as_policy(agent)(env)
    while not done:
        seen.append(_pose(plant, "agent"))
        observation, _, terminated, truncated, info = env.step(action := act(observation))
        done = terminated or truncated
    if info.get("recovery") == "recovered":
        return [*seen, _pose(plant, "recovered")]
    for _ in range(_AFTER * terminated):
        plant.unwrapped.step(0 * action)
        seen.append(_pose(plant, "fallen"))
    return seen


def _panel(title: str, pose: Pose) -> Image.Image:
    scale, colour = _SMOOTHING, _COLOURS[pose.phase]
    image = Image.new("RGB", (scale * _WIDTH, scale * _HEIGHT), "white")
    draw, middle = ImageDraw.Draw(image), pose.capsules[:, [0, 2]].mean()
    large, small = (ImageFont.load_default(scale * size) for size in (16, 12))

    def at(x: float, z: float) -> tuple[float, float]:
        return scale * (_WIDTH / 2 + (x - middle) * _PER_METRE), scale * (_FLOOR - z * _PER_METRE)

    draw.rectangle((0, scale * _FLOOR, *image.size), "#e4e4e4")
    for metre in range(int(middle) - 2, int(middle) + 3):
        draw.line([at(metre, 0), at(metre, -0.08)], "#666666", scale)
        draw.text(at(metre, -0.11), f"{metre} m", "#444444", small, "mt")
    for *ends, radius in pose.capsules.tolist():
        points, size = [at(*ends[:2]), at(*ends[2:])], scale * radius * _PER_METRE
        draw.line(points, colour, round(2 * size))
        for x, y in points:
            draw.ellipse((x - size, y - size, x + size, y + size), colour)
    draw.text((10 * scale, 6 * scale), title, "black", large)
    draw.text((10 * scale, 26 * scale), _WORDS[pose.phase], colour, large)
    return image.reduce(scale)


def save_clip(path: Path, runs: dict[str, list[Pose]], step_seconds: float) -> None:
    """Write titled runs side by side, in real time, from a little before the first of them changes."""
    change = min(sum(pose.phase == "agent" for pose in run) for run in runs.values())
    frames = []
    for step in range(max(change - _BEFORE, 0), max(map(len, runs.values())) + _STRIDE, _STRIDE):
        frame = Image.new("RGB", (len(runs) * (_WIDTH + 2) - 2, _HEIGHT), "#999999")
        for place, (title, run) in enumerate(runs.items()):
            frame.paste(_panel(title, run[min(step, len(run) - 1)]), (place * (_WIDTH + 2), 0))
        frames.append(frame.quantize(48))
    durations = [round(1000 * _STRIDE * step_seconds)] * (len(frames) - 1) + [1800]
    frames[0].save(path, save_all=True, append_images=frames[1:], duration=durations, loop=0)
