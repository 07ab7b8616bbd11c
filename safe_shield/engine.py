"""The state of a MuJoCo env, as the engine defines it, in one flat vector.

Its parts come in a fixed order, so a reader can stop after any of them, and a state's length says which
it holds.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

# mjSTATE_PHYSICS, with what a user or a plugin keeps beside it.
_USUAL = (
    "qpos",
    "qvel",
    "act",
    "mocap_pos",
    "mocap_quat",
    "userdata",
    "plugin_state",
    "history",
    "plastic",
)
# The rest of mjSTATE_FULLPHYSICS and mjSTATE_USER. Few envs carry these from one step to the next.
_RARE = ("time", "eq_active", "qfrc_applied", "xfrc_applied", "ctrl")


def is_mujoco(plant: Any) -> bool:
    """Tell whether an unwrapped env is one of MuJoCo's."""
    return hasattr(plant, "init_qpos") and hasattr(plant, "set_state")


class _Buffer(NamedTuple):
    """A live view of one ring of delayed samples: a time of its own, a cursor, times and values.

    Attributes:
        sparse: Whether it is sampled less often than the engine steps.
    """

    numbers: np.ndarray
    samples: int
    sparse: bool

    def read(self, now: float) -> np.ndarray:
        """Return the samples, oldest first, and their ages if those vary. No clock is in them."""
        order = (int(self.numbers[1]) + 1 + np.arange(self.samples)) % self.samples
        values = self.numbers[2 + self.samples :].reshape(self.samples, -1)[order].ravel()
        if not self.sparse:
            return values
        return np.append(values, now - np.append(self.numbers[2:][order], self.numbers[0]))

    def write(self, kept: np.ndarray, now: float, timestep: float) -> int:
        """Undo `read` from the start of `kept`, and return how many numbers that took."""
        times, values = np.split(self.numbers[2:], [self.samples])
        self.numbers[1], values[:] = self.samples - 1, kept[: len(values)]
        if not self.sparse:
            times[:] = now - timestep * np.arange(self.samples, 0, -1)
            return len(values)
        ages = kept[len(values) :][: self.samples + 1]
        times[:], self.numbers[0] = now - ages[:-1], now - ages[-1]
        return len(values) + len(ages)


def _buffers(plant: Any) -> Iterator[_Buffer]:
    model = plant.model
    starts = np.append(model.actuator_historyadr, model.sensor_historyadr)
    samples = np.append(model.actuator_history[:, 0], model.sensor_history[:, 0])
    sparse = np.append(np.zeros(len(model.actuator_history), bool), model.sensor_interval[:, 0] > 0)
    used = np.flatnonzero(starts >= 0)
    for index, end in zip(used, [*starts[used[1:]], None], strict=True):
        yield _Buffer(plant.data.history[starts[index] : end], int(samples[index]), bool(sparse[index]))


def _read(plant: Any, name: str) -> np.ndarray:
    if name == "history":
        return np.concatenate([buffer.read(plant.data.time) for buffer in _buffers(plant)])
    return np.ravel(getattr(plant.data, name))


def _write(plant: Any, name: str, values: np.ndarray) -> None:
    if name == "history":
        for buffer in _buffers(plant):
            values = values[buffer.write(values, plant.data.time, plant.model.opt.timestep) :]
    elif name == "time":
        plant.data.time = values[0]
    else:
        part = getattr(plant.data, name)
        part.flat[:] = values > 0.5 if name == "eq_active" else values


def _ends(plant: Any) -> dict[str, int]:
    """Return where each part that the model has ends. Asking MuJoCo at each step would be slow."""
    if (ends := vars(plant).get("_state_ends")) is None:
        names = [name for name in _USUAL + _RARE if np.size(getattr(plant.data, name, ()))]
        sizes = itertools.accumulate(len(_read(plant, name)) for name in names)
        ends = plant._state_ends = dict(zip(names, sizes, strict=True))
    return ends


def usual_state(plant: Any) -> np.ndarray:
    """Return qpos and qvel, and then whatever else the model integrates or remembers."""
    return np.concatenate([_read(plant, name) for name in _ends(plant) if name in _USUAL])


def restore(plant: Any, state: np.ndarray) -> None:
    """Set as many parts as `state` holds."""
    ends = {name: end for name, end in _ends(plant).items() if end <= len(state)}
    parts = {
        name: state[at:end]
        for name, at, end in zip(ends, [0, *ends.values()], ends.values(), strict=False)
    }
    qpos, qvel = parts.pop("qpos"), parts.pop("qvel")
    for name in reversed(parts):  # The time comes before the history, which counts back from it.
        _write(plant, name, parts[name])
    plant.set_state(qpos, qvel)


@dataclass(frozen=True)
class EngineState:
    """A `get_state` that reads the parts up to a length of `size`."""

    size: int

    def __call__(self, env: gym.Env) -> np.ndarray:
        plant = env.unwrapped
        return np.concatenate(
            [_read(plant, name) for name, end in _ends(plant).items() if end <= self.size]
        )


def readers(plant: Any) -> dict[str, EngineState]:
    """Return, for each part that the model has, the reader that stops after it."""
    return {name: EngineState(end) for name, end in _ends(plant).items()}


def longer_readers(plant: Any) -> dict[str, EngineState]:
    """Return readers for an env that the usual state does not replay, by what they add to it."""
    found = readers(plant)
    added = {"time": "its time", "ctrl": "its time, constraints, applied forces and controls"}
    return {words: found[last] for last, words in added.items() if last in found}


def blow_up_counters(data: Any) -> np.ndarray | None:
    """Return a live view of MuJoCo's counts of bad numbers, to which it answers by a silent reset."""
    if not hasattr(data, "warning"):
        return None
    from mujoco import mjtWarning

    first, last = int(mjtWarning.mjWARN_BADQPOS), int(mjtWarning.mjWARN_BADQACC)
    return data.warning.number[first : last + 1]
