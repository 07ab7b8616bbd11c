"""A Stable-Baselines3 model as it was trained: with its memory, its masks and its vector wrappers."""

import contextlib
import functools
import importlib
import inspect
import os
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
import torch
from stable_baselines3 import HerReplayBuffer
from stable_baselines3.common import vec_env
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.save_util import load_from_zip_file
from stable_baselines3.common.vec_env.stacked_observations import StackedObservations

from safe_shield.policies.folder import AGENT, finish_replacing
from safe_shield.policies.normalization import HOW_TO_LOAD, Traits, is_blank, own_statistics, was_scaled

_PACKAGES = ("stable_baselines3", "sb3_contrib")
_UNSEEN = {"VecSharedShield", "VecMonitor", "VecCheckNan", "VecVideoRecorder"}

# Each change of a batch of observations is told whether an episode begins with them.
Change = Callable[[Any, bool], Any]


def algorithms() -> dict[str, Any]:
    """Return the installed algorithms, by their names in lower case."""
    found: dict[str, Any] = {}
    for package in _PACKAGES:
        with contextlib.suppress(ModuleNotFoundError):
            for name, kind in vars(importlib.import_module(package)).items():
                if isinstance(kind, type) and issubclass(kind, BaseAlgorithm):
                    found.setdefault(name.lower(), kind)
    return found


def without_env(saved: Traits) -> Traits:
    """Return the `custom_objects` with which a model loads without an env. HER's buffer wants one."""
    if issubclass(saved.get("replay_buffer_class") or object, HerReplayBuffer):
        return {"replay_buffer_class": None, "replay_buffer_kwargs": {}, "n_steps": 1}
    return {}


def load_model(path: str | os.PathLike[str]) -> BaseAlgorithm:
    """Load a model of any algorithm in order to run it, with its own `VecNormalize` statistics."""
    finish_replacing(Path(path) if Path(path).is_dir() else Path(path).parent)
    places = (Path(path, AGENT), Path(path), Path(f"{path}.zip"))
    if (file := next((each for each in places if each.is_file()), None)) is None:
        raise FileNotFoundError(f"{path} is neither a folder with {AGENT} nor a model's zip file")
    if not zipfile.is_zipfile(file) or "data" not in zipfile.ZipFile(file).namelist():
        raise ValueError(f"{file} is not a Stable-Baselines3 model; save it with model.save")
    data: Any = load_from_zip_file(file, device="cpu")[0]
    statistics, changes = own_statistics(file, data), without_env(data) | {"seed": None}
    # The file names its policy, and not its algorithm. Any that has such a policy can run it.
    lineage, kinds, failure = data["policy_class"].__mro__, algorithms().values(), None
    for parent in lineage:
        for kind in kinds:
            if parent in kind.policy_aliases.values():
                try:
                    with torch.random.fork_rng(devices=[]):
                        model = kind.load(file, device="cpu", custom_objects=changes)
                except Exception as error:
                    failure = error
                    continue
                model._vec_normalize_env = statistics  # `get_vec_normalize_env` looks here.
                return model
    raise ValueError(f"{file} cannot be loaded ({failure!r}); load it yourself, and pass the model")


def _normalized(layer: vec_env.VecNormalize) -> Change:
    return lambda batch, first: layer.normalize_obs(batch)


def _stacked(space: Any, count: int, order: Any) -> Change:
    stacks = StackedObservations(1, count, space, order)
    going_on = np.zeros(1, bool)
    return lambda batch, first: stacks.reset(batch) if first else stacks.update(batch, going_on, [{}])[0]


def _transposed(keys: list[str] | None) -> Change:
    turn = vec_env.VecTransposeImage.transpose_image
    if keys is None:
        return lambda batch, first: turn(batch)
    return lambda batch, first: batch | {key: turn(batch[key]) for key in keys}


def _extracted(key: str) -> Change:
    return lambda batch, first: batch[key]


def _order(stacks: Any) -> Any:
    if parts := getattr(stacks, "sub_stacked_observations", None):
        return {key: _order(part) for key, part in parts.items()}
    return "first" if stacks.channels_first else "last"


def _like(layer: Any) -> Callable[[], Change] | None:
    """Return what builds the change that a vector wrapper makes to observations, if it makes one."""
    if isinstance(layer, vec_env.VecNormalize):
        return functools.partial(_normalized, layer)
    if isinstance(layer, vec_env.VecFrameStack):
        stacks = layer.stacked_obs
        return functools.partial(_stacked, layer.venv.observation_space, stacks.n_stack, _order(stacks))
    if isinstance(layer, vec_env.VecTransposeImage):
        keys = vars(layer).get("image_space_keys")
        return None if layer.skip else functools.partial(_transposed, keys)
    if isinstance(layer, vec_env.VecExtractDictObs):
        return functools.partial(_extracted, layer.key)
    if _UNSEEN & {kind.__name__ for kind in type(layer).__mro__}:
        return None
    raise ValueError(
        f"the agent was trained under {type(layer).__name__}, which cannot be rebuilt here. Give a "
        "function from observation to action, or use evaluate_policy on envs of your own"
    )


def _batch(observation: Any) -> Any:
    if isinstance(observation, dict):
        return {key: _batch(part) for key, part in observation.items()}
    return np.array(observation)[None]


def _require_statistics(model: BaseAlgorithm) -> None:
    layer = model.get_vec_normalize_env()
    if layer is not None and not is_blank(layer):
        return
    # Only `learn` leaves both of these, and its env is then the one that the model knows.
    learned_here = "_logger" in vars(model) and model._last_obs is not None
    if not learned_here and was_scaled(vars(model)):
        raise ValueError(
            "the agent was trained under VecNormalize, and was loaded without those statistics. Give "
            f"the path of its zip file, or {HOW_TO_LOAD}"
        )


class ModelPolicy:
    """The deterministic `Policy` of a model. It reads the model's statistics, and never updates them."""

    def __init__(self, model: Any) -> None:
        layers, layer = [], getattr(model, "env", None)
        while isinstance(layer, vec_env.VecEnvWrapper):
            layers.append(layer)
            layer = layer.venv
        if layer is None and getattr(model, "_vec_normalize_env", None) is not None:
            layers = [model.get_vec_normalize_env()]
        self._changes = [change for each in reversed(layers) if (change := _like(each))]
        # A model holds its envs, which cannot travel to a worker. Its policy acts the same.
        stock = isinstance(model, BaseAlgorithm) and model.predict.__module__.startswith(_PACKAGES)
        if stock:
            _require_statistics(model)
        self._model = model.policy if stock else model
        self._keywords = set(inspect.signature(self._model.predict).parameters)

    def __call__(self, env: gym.Env) -> Callable[[Any], Any]:
        changes, memory, first = [build() for build in self._changes], None, True

        def act(observation: Any) -> Any:
            nonlocal memory, first
            batch = _batch(observation)
            for change in changes:
                batch = change(batch, first)
            keywords = {"state": memory, "episode_start": np.array([first]), "deterministic": True}
            if "action_masks" in self._keywords:
                keywords["action_masks"] = np.array([env.get_wrapper_attr("action_masks")()])
            known = {name: value for name, value in keywords.items() if name in self._keywords}
            (actions, memory), first = self._model.predict(batch, **known), False
            return actions[0]

        return act
