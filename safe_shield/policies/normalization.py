"""Finding the `VecNormalize` statistics that are a saved model's own.

A model does not name its statistics, but both hold traces of the training: the last observations,
and the number of steps.
"""

import copy
import enum
import json
import pickle
import re
import zipfile
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
from stable_baselines3.common.vec_env import VecNormalize

from safe_shield.policies.folder import AGENT, NORMALIZATION, RECORD

Traits = dict[str, Any]  # A model's attributes, from the object or from its zip file.

HOW_TO_LOAD = (
    "load the model with its own statistics, as in PPO.load(path, VecNormalize.load(statistics, envs)), "
    "and pass that. If it takes raw observations, pass a function from observation to action"
)


class _Match(enum.Enum):
    """What the traces say about whether statistics are a model's."""

    PROVEN = enum.auto()  # They give its last observations.
    LIKELY = enum.auto()  # They have seen its steps, and at most an evaluation after them.
    UNKNOWN = enum.auto()
    FOREIGN = enum.auto()


def _parts(batch: Any) -> list[Any]:
    return [batch[key] for key in sorted(batch)] if isinstance(batch, dict) else [batch]


def _shapes(batch: Any) -> Any:
    if isinstance(batch, dict):
        return {key: np.shape(part) for key, part in batch.items()}
    return np.shape(batch)


def _distance(one: Any, other: Any) -> float:
    if _shapes(one) != _shapes(other):
        return np.inf
    pairs = zip(_parts(one), _parts(other), strict=True)
    return max(float(np.abs(np.subtract(a, b, dtype=np.float64)).max()) for a, b in pairs)


def _is_off_policy(model: Traits) -> bool:
    return "replay_buffer_class" in model


def _within(space: Any, batch: Any) -> bool:
    spaces = _parts(dict(space.spaces) if isinstance(space, gym.spaces.Dict) else space)
    return all(
        ((box.low <= part) & (part <= box.high)).all()
        for box, part in zip(spaces, _parts(batch), strict=True)
        if isinstance(box, gym.spaces.Box)
    )


def was_scaled(model: Traits) -> bool | None:
    """Tell whether a model was trained on scaled observations. None if it does not show."""
    raw, last = model.get("_last_original_obs"), model.get("_last_obs")
    if raw is None:
        return False if model["num_timesteps"] else None
    if last is not None and all(part.dtype != np.float32 for part in _parts(last)):
        return False  # Whatever `VecNormalize` scales becomes float32.
    if not _is_off_policy(model):
        return True
    # These keep `raw` without `VecNormalize` too, and it is then the observation before `last`.
    if last is None:
        return None
    if _distance(raw, last) == 0:
        return False
    if [part.dtype for part in _parts(raw)] != [part.dtype for part in _parts(last)]:
        return True
    if _shapes(raw) == _shapes(last):
        space = model["observation_space"]
        if _within(space, raw) and not _within(space, last):
            return True
    return None


def _moments(layer: VecNormalize) -> dict[Any, Any]:
    """Return the running means and variances of observations, by key or under None."""
    moments = vars(layer).get("obs_rms", {})
    return moments if isinstance(moments, dict) else {None: moments}


def steps_seen(layer: VecNormalize) -> int:
    """Return the number of steps that statistics have been updated on."""
    return round(layer.ret_rms.count)


def is_blank(layer: VecNormalize) -> bool:
    """Tell whether a `VecNormalize` has neither seen an observation nor been given statistics."""
    return layer.norm_obs and all(
        not each.mean.any() and (each.var == 1).all() for each in _moments(layer).values()
    )


def _step_earlier(layer: VecNormalize) -> VecNormalize:
    """Undo the last update. A callback saves between that and the model's own note of the step."""
    earlier = copy.deepcopy(layer)
    for key, each in _moments(earlier).items():
        seen: Any = layer.old_obs
        batch = np.asarray(seen if key is None else seen[key], np.float64)
        if (count := each.count - len(batch)) > 0:
            squares = (each.count * (each.var + each.mean**2) - (batch**2).sum(0)) / count
            each.mean = (each.count * each.mean - batch.sum(0)) / count
            each.var = np.maximum(squares - each.mean**2, 0)
    return earlier


def _gives_last_observations(layer: VecNormalize, model: Traits) -> bool:
    if _is_off_policy(model):
        scaled = [
            each.normalize_obs(model["_last_original_obs"]) for each in (layer, _step_earlier(layer))
        ]
    else:
        scaled = [layer.normalize_obs(layer.old_obs)]
    return any(_distance(each, model["_last_obs"]) < 1e-4 for each in scaled)


def _looks_raw(layer: VecNormalize, model: Traits) -> bool:
    """Tell whether an off-policy model's last observations are clearly not scaled in this way."""
    raw, last = model.get("_last_original_obs"), model.get("_last_obs")
    if raw is None or not _is_off_policy(model):
        return False
    if not _fits(layer, raw) or not layer.norm_obs:
        return True
    return last is not None and 2 * _distance(last, raw) < _distance(last, layer.normalize_obs(raw))


def _fits(layer: VecNormalize, batch: Any) -> bool:
    space = layer.observation_space
    if isinstance(batch, dict):
        boxes = space.spaces if isinstance(space, gym.spaces.Dict) else {}
        return {k: box.shape for k, box in boxes.items()} == {k: x.shape[1:] for k, x in batch.items()}
    return bool(space.shape == batch.shape[1:])


def _match(layer: VecNormalize, model: Traits) -> _Match:
    raw, last, steps = model.get("_last_original_obs"), model.get("_last_obs"), model["num_timesteps"]
    if raw is None:  # It has not been through `learn`, so there is nothing to compare.
        return _Match.LIKELY
    if not _fits(layer, raw):
        return _Match.FOREIGN
    comparable = last is not None and _shapes(last) == _shapes(raw) and "old_obs" in vars(layer)
    if comparable and _gives_last_observations(layer, model):
        return _Match.PROVEN
    if comparable and _is_off_policy(model):  # An evaluation moves its own statistics, but not far.
        change = _distance(last, raw)
        if 2 * _distance(last, layer.normalize_obs(raw)) >= change:
            return _Match.FOREIGN
    finished = steps >= model["_total_timesteps"]
    if not _is_off_policy(model) and "gae_lambda" not in model:  # ARS counts steps in its own way.
        return _Match.LIKELY if finished or steps_seen(layer) == steps else _Match.UNKNOWN
    # A reset counts as an observation and not as a step. An evaluation begins with one.
    extra = steps_seen(layer) - steps
    evaluated = any(
        round(each.count) - steps_seen(layer) > layer.num_envs for each in _moments(layer).values()
    )
    if layer.training and not evaluated:  # They come straight from one call of `learn`.
        rollout_over = model["_current_progress_remaining"] == 1 - steps / model["_total_timesteps"]
        should_give_last = comparable and (_is_off_policy(model) or rollout_over)
        if extra > layer.num_envs or (extra == 0 and should_give_last):
            return _Match.FOREIGN
    if extra == 0 or (extra > 0 and evaluated and finished):
        return _Match.LIKELY
    return _Match.UNKNOWN


def _candidates(file: Path) -> tuple[list[Path], Path | None]:
    """Return the files that may hold a model's statistics, and the one that is named for it."""
    folder = file.parent
    if file.name == AGENT and (folder / RECORD).exists():
        return list(folder.glob(NORMALIZATION)), folder / NORMALIZATION
    beside = [path for path in folder.glob("*.pkl") if re.search("vec_?norm", path.name, re.IGNORECASE)]
    in_zoo = [
        path
        for path in folder.glob(f"*/{NORMALIZATION}")
        if Path(f"{path.parent}.zip").exists() or path.with_name("config.yml").exists()
    ]
    checkpoint = re.fullmatch(r"(.*)_(\d+_steps)\.zip", file.name)
    named = folder / f"{checkpoint[1]}_vecnormalize_{checkpoint[2]}.pkl" if checkpoint else None
    return sorted(beside + in_zoo), named


def plain_traits(file: Path) -> Traits:
    """Return a saved model's attributes as JSON holds them, with nothing unpickled."""
    with zipfile.ZipFile(file) as archive:
        return dict(json.loads(archive.read("data")))


def moment_of(model: Traits) -> str:
    """Name the call of `learn` and the step at which a model stands."""
    return f"{model.get('start_time')}:{model['num_timesteps']}"


def _has_rival(file: Path, model: Traits, layer: VecNormalize) -> bool:
    """Tell whether the statistics suit another model in the folder at least as well."""
    for path in file.parent.glob("*.zip"):
        try:
            other = plain_traits(path)
        except (zipfile.BadZipFile, OSError, KeyError, ValueError, TypeError):
            continue  # It is no model.
        if other.get("_last_original_obs") is None or moment_of(other) == moment_of(model):
            continue
        if model["num_timesteps"] <= other["num_timesteps"] <= steps_seen(layer):
            return True
    return False


def _read(path: Path) -> VecNormalize:
    try:
        layer = pickle.loads(path.read_bytes())
    except Exception as error:
        raise ValueError(f"{path} cannot be read ({error!r}); restore it, or move it away") from error
    if not isinstance(layer, VecNormalize):
        raise ValueError(f"{path} holds no VecNormalize; save that with env.save, or move the file away")
    layer.class_attributes, layer.returns = {}, np.zeros(0)  # Without them it cannot be copied.
    return layer


def own_statistics(file: Path, model: Traits) -> VecNormalize | None:
    """Return the `VecNormalize`, with no env, that the model in a zip file was trained under, if any.

    Raises:
        ValueError: It needs statistics, or may, and none can be shown to be its own.
    """
    scaled, (paths, named) = was_scaled(model), _candidates(file)
    if scaled is False and model.get("_last_original_obs") is None:
        return None
    layers, likely = {}, []
    for path in sorted(paths, key=lambda path: path != named):
        layers[path] = layer = _read(path)
        if scaled is False and layer.norm_obs:
            continue
        match = _match(layer, model)
        if match is _Match.PROVEN or (path == named and match is not _Match.FOREIGN):
            return layer
        if match is _Match.LIKELY:
            likely.append(layer)
    if scaled is False:
        return None
    if len(likely) == 1 and not _has_rival(file, model, likely[0]):
        return likely[0]
    if scaled is None and all(_looks_raw(layer, model) for layer in layers.values()):
        return None
    if paths:
        names = ", ".join(str(path.relative_to(file.parent)) for path in paths[:5])
        found = f"the statistics beside it ({names}) cannot be shown to be its own"
    else:
        found = "no statistics lie beside it"
    raise ValueError(
        f"{file} {'was' if scaled else 'may have been'} trained under VecNormalize, and {found}. Keep "
        f"the model in a folder with only the {NORMALIZATION} that was saved with it, if any, or "
        f"{HOW_TO_LOAD}"
    )
