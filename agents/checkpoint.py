"""A run's folder: the agent, its shield, and the record of its training."""

import contextlib
import json
import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import torch
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.off_policy_algorithm import OffPolicyAlgorithm
from stable_baselines3.common.vec_env import VecNormalize

from safe_shield.disk import replacing
from safe_shield.errors import warn
from safe_shield.policies.sb3 import AGENT, NORMALIZATION, algorithms, attach_normalization
from safe_shield.shield import Shield

SHIELD, RECORD, REPLAY_BUFFER = "shield.shield", "run.json", "replay_buffer.pkl"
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
        """Read the record in a run's folder."""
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
    with contextlib.ExitStack() as drafts:
        text = json.dumps({"format_version": RECORD_VERSION, **vars(record)})
        drafts.enter_context(replacing(folder / RECORD)).write(text.encode())
        agent_file: Any = drafts.enter_context(replacing(folder / AGENT))
        model.save(agent_file)
        if isinstance(model, OffPolicyAlgorithm):
            buffer_file: Any = drafts.enter_context(replacing(folder / REPLAY_BUFFER))
            model.save_replay_buffer(buffer_file)
        if (normalization := model.get_vec_normalize_env()) is not None:
            normalization.save(drafts.enter_context(replacing(folder / NORMALIZATION)).name)
        if shield is not None:
            shield.save(folder / SHIELD)


def load_agent(folder: str | os.PathLike[str], env: Any = None) -> BaseAlgorithm:
    """Load a run's agent, with its `VecNormalize`. With a vector env it is ready to go on learning."""
    algorithm, scales = RunRecord.load(folder).algorithm, Path(folder, NORMALIZATION)
    if (kind := algorithms().get(algorithm)) is None:
        raise ValueError(f"{folder} holds a {algorithm!r} agent; load {AGENT} with its own class")
    if env is not None and scales.exists():
        env = VecNormalize.load(str(scales), env)
    model = kind.load(Path(folder, AGENT), env, device="cpu")
    if env is None:
        attach_normalization(model, scales)
    if env is not None and isinstance(model, OffPolicyAlgorithm):
        model.load_replay_buffer(Path(folder, REPLAY_BUFFER))
    return model
