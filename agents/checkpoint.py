"""A run's folder: the agent, its shield, and the record of its training."""

import json
import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import torch
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.off_policy_algorithm import OffPolicyAlgorithm
from stable_baselines3.common.save_util import load_from_zip_file

from safe_shield.errors import warn
from safe_shield.policies.folder import (
    AGENT,
    NORMALIZATION,
    RECORD,
    finish_replacing,
    replacing_together,
)
from safe_shield.policies.normalization import own_statistics
from safe_shield.policies.sb3 import algorithms, without_env
from safe_shield.shield import Shield

SHIELD, REPLAY_BUFFER = "shield.shield", "replay_buffer.pkl"
FILES = (RECORD, AGENT, SHIELD, NORMALIZATION, REPLAY_BUFFER)
RECORD_VERSION = 1
TOTALS = ("crashes", "interventions", "recoveries", "timeouts", "adaptations")


@dataclass
class RunRecord:
    """What happened in training, over all its resumptions.

    Attributes:
        totals: Counts by the names in `TOTALS`. "recoveries" are the hand-overs that succeeded.
        episodes: For each: the step at which it ended, its return, and the crashes until then.
        options: Whatever the caller needs in order to resume.
    """

    algorithm: str = ""
    shielded: bool = False
    steps: int = 0
    totals: dict[str, int] = field(default_factory=lambda: dict.fromkeys(TOTALS, 0))
    episodes: list[list[float]] = field(default_factory=list)
    options: dict[str, Any] = field(default_factory=dict)

    @property
    def recent_return(self) -> float | None:
        """The mean return of the last 50 training episodes."""
        returns = [episode[1] for episode in self.episodes[-50:]]
        return sum(returns) / len(returns) if returns else None

    @classmethod
    def load(cls, folder: str | os.PathLike[str]) -> "RunRecord":
        """Read the record in a run's folder, after completing a checkpoint that a kill cut short."""
        finish_replacing(Path(folder))
        path = Path(folder, RECORD)
        if not path.is_file():
            raise FileNotFoundError(f"{folder} holds no run ({RECORD} is missing); train one first")
        try:
            fields = json.loads(path.read_bytes())
            if (version := fields.pop("format_version")) > RECORD_VERSION:
                raise ValueError(f"its format version is {version}; upgrade safe-shield")
            return cls(**fields)
        except (ValueError, TypeError, KeyError, AttributeError) as error:
            raise ValueError(f"{path} cannot be read as a run's record: {error}") from error


def _is_sound(value: Any) -> bool:
    if isinstance(value, dict):
        return all(map(_is_sound, value.values()))
    if isinstance(value, torch.Tensor):
        return bool(torch.isfinite(value).all())
    return not isinstance(value, np.ndarray | float) or bool(np.isfinite(value).all())


def has_diverged(model: BaseAlgorithm) -> bool:
    """Tell whether anything that a resumed run would learn from is not finite."""
    parts: list[Any] = [model.get_parameters()]
    if (normalization := model.get_vec_normalize_env()) is not None:
        scales = getattr(normalization, "obs_rms", {})
        parts += map(
            vars, [normalization.ret_rms, *(scales.values() if isinstance(scales, dict) else [scales])]
        )
    if (buffer := getattr(model, "replay_buffer", None)) is not None:
        parts += [buffer.rewards, buffer.actions, buffer.observations]
    return not all(map(_is_sound, parts))


def save_run(folder: Path, model: BaseAlgorithm, shield: Shield | None, record: RunRecord) -> None:
    """Write every file of a checkpoint in full, and only then put them in place of the old ones."""
    if has_diverged(model):
        if shield is not None:  # What it has learned of the real plant is as good as ever.
            shield.save(folder / SHIELD)
        warn(f"the agent has diverged: some of its numbers are not finite. It was not saved to {folder}")
        return
    normalization = model.get_vec_normalize_env()
    # This marks a model as trained under `VecNormalize`, but off-policy ones have it in any case.
    misleading = ["_last_original_obs"] if normalization is None else []
    with replacing_together(folder) as drafts:
        (drafts / RECORD).write_text(json.dumps({"format_version": RECORD_VERSION, **vars(record)}))
        with open(drafts / AGENT, "wb") as file:
            model.save(file, exclude=misleading)
        if isinstance(model, OffPolicyAlgorithm):
            with open(drafts / REPLAY_BUFFER, "wb") as file:
                model.save_replay_buffer(file)
        if normalization is not None:
            normalization.save(str(drafts / NORMALIZATION))
        if shield is not None:
            shield.save(drafts / SHIELD)


def load_agent(folder: str | os.PathLike[str], env: Any = None) -> BaseAlgorithm:
    """Load a run's agent, with its `VecNormalize`. With a vector env it is ready to go on learning."""
    record, file = RunRecord.load(folder), Path(folder, AGENT)
    if (kind := algorithms().get(record.algorithm)) is None:
        raise ValueError(f"{folder} holds a {record.algorithm!r} agent; load {AGENT} with its own class")
    saved: Any = load_from_zip_file(file, device="cpu")[0]
    if saved["num_timesteps"] != record.steps:
        raise ValueError(
            f"{folder} mixes two checkpoints: {AGENT} has {saved['num_timesteps']:,} steps and {RECORD} "
            f"has {record.steps:,}. Restore the folder, or load {AGENT} with its own class"
        )
    statistics = own_statistics(file, saved)
    if env is None:
        model = kind.load(file, device="cpu", custom_objects=without_env(saved))
        model._vec_normalize_env = statistics
        return model
    if statistics is not None:
        statistics.set_venv(env)
        env = statistics
    model = kind.load(file, env, device="cpu")
    if isinstance(model, OffPolicyAlgorithm):
        model.load_replay_buffer(Path(folder, REPLAY_BUFFER))
    return model
