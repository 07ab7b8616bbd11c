"""A run's folder: the agent, its shield, and the record of its training."""

import contextlib
import json
import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.off_policy_algorithm import OffPolicyAlgorithm

from safe_shield.agents.algorithms import ALGORITHMS
from safe_shield.runtime.container import replacing
from safe_shield.runtime.shield import Shield

AGENT, SHIELD, RECORD = "agent.zip", "shield.shield", "run.json"
REPLAY_BUFFER, NORMALIZATION = "replay_buffer.pkl", "vecnormalize.pkl"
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


def save_run(folder: Path, model: BaseAlgorithm, shield: Shield | None, record: RunRecord) -> None:
    """Write every file of a checkpoint in full, and only then put them in place of the old ones."""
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
    """Load a run's agent. With an env it is ready to go on learning, replay buffer included."""
    algorithm = RunRecord.load(folder).algorithm
    if algorithm not in ALGORITHMS:
        raise ValueError(f"{folder} holds a {algorithm!r} agent; load {AGENT} with its own class")
    if Path(folder, NORMALIZATION).exists():
        raise ValueError(
            f"{folder} was trained under VecNormalize; load {AGENT} and {NORMALIZATION} with "
            "Stable-Baselines3 itself, so that the agent sees what it was trained on"
        )
    model = ALGORITHMS[algorithm].load(Path(folder, AGENT), env, device="cpu")
    if env is not None and isinstance(model, OffPolicyAlgorithm):
        model.load_replay_buffer(Path(folder, REPLAY_BUFFER))
    return model
