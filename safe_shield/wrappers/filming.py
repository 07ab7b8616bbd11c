"""Giving video recorders the frames of a recovery, all of which lie within one step of the agent's."""

import inspect
import math
import weakref
from collections.abc import Callable
from typing import Any

import gymnasium as gym

from safe_shield.access import layers_of

# The method by which Gymnasium's two `RecordVideo` and Stable-Baselines3's `VecVideoRecorder` take one
# frame. They keep only the last of a list of frames, so `render` cannot hand them a whole recovery.
_CAPTURE = "_capture_frame"


def show_backup(plant: gym.Env, active: bool) -> None:
    """Tell an env that has a `backup_active` attribute who is in control, for its `render`."""
    if hasattr(core := plant.unwrapped, "backup_active"):
        core.backup_active = active


class Cameras:
    """The recorders around one supervisor, and inside it."""

    def __init__(self) -> None:
        self._outside: weakref.WeakSet[Any] = weakref.WeakSet()

    def __reduce__(self) -> tuple[Any, ...]:  # A copy of the env is not the one that they film.
        return Cameras, ()

    def note_callers(self) -> None:
        """Remember the recorders that are asking for a frame now.

        No wrapper can see those outside it, except on the stack of calls.
        """
        frame = inspect.currentframe()
        while frame := frame and frame.f_back:
            if frame.f_code.co_name == _CAPTURE and _is_recorder(caller := frame.f_locals.get("self")):
                self._outside.add(caller)

    def rolling(self, env: gym.Env, plant: gym.Env) -> Callable[[], None] | None:
        """Return what films a step of `plant`, a layer of `env`, or None if nothing films."""
        if env.render_mode is None:
            return None
        skipped = layers_of(env)[: -len(layers_of(plant))][::-1]  # The backup's steps go round these.
        collections: list[Any] = [
            each for each in skipped if isinstance(each, gym.wrappers.RenderCollection)
        ]
        recorders: list[Any] = [*filter(_is_recorder, skipped), *self._outside]

        def film() -> None:
            for collection in collections:
                collection.frame_list.append(collection.env.render())
            for each in recorders:
                if each.recording and len(each.recorded_frames) < (each.video_length or math.inf):
                    getattr(each, _CAPTURE)()

        return film if collections or recorders else None


def _is_recorder(layer: Any) -> bool:
    known = {"recording", "recorded_frames", "video_length"}
    return hasattr(type(layer), _CAPTURE) and known <= vars(layer).keys()
