"""Whether a model and a shield may be saved to a folder, without loss of what is there."""

from pathlib import Path
from typing import Any

import torch
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.save_util import load_from_zip_file

from safe_shield.agents.checkpoint import FILES, SHIELD, RunRecord
from safe_shield.errors import ShieldFileError
from safe_shield.map.mapping import CustomMapping
from safe_shield.policies.folder import AGENT, RECORD, finish_replacing
from safe_shield.policies.normalization import moment_of, own_statistics, plain_traits, steps_seen
from safe_shield.shield import Shield


def require_unused(folder: Path) -> None:
    """Raise `FileExistsError` if a new run would replace a file in the folder, or be mixed with it."""
    finish_replacing(folder)
    if (folder / RECORD).exists():
        raise FileExistsError(f"{folder} already holds a run; resume it, or choose another folder")
    if found := [name for name in FILES if (folder / name).exists()]:
        raise FileExistsError(
            f"{folder} already holds {', '.join(found)}, which a run would replace or take for its own; "
            "choose another folder"
        )


def _lineage(model: BaseAlgorithm) -> list[str]:
    """Return the checkpoints that a model descends from. They are saved and loaded with it."""
    return vars(model).setdefault("_checkpoints", [])


def _is_loaded_from(model: BaseAlgorithm, saved: Any, parameters: Any) -> bool:
    # Until the first update, a new model of the same seed has the same weights too.
    if not saved.get("_n_updates") and model.num_timesteps != saved["num_timesteps"]:
        return False
    ours, theirs = model.policy.state_dict(), parameters.get("policy", {})
    return ours.keys() == theirs.keys() and all(torch.equal(ours[k].cpu(), theirs[k]) for k in ours)


def _descends(shield: Shield, path: Path) -> bool:
    mapping = shield.mapping if isinstance(shield.mapping, CustomMapping) else None
    try:
        saved = Shield.load(path, shield.system, mapping=mapping)
    except ShieldFileError:
        return False
    return (
        saved.fingerprint == shield.fingerprint
        and saved.expansions <= shield.expansions
        and all(count <= shield.feedback.counts[name] for name, count in saved.feedback.counts.items())
    )


class RunFolder:
    """One callback's claim to a folder. Each method raises `FileExistsError` if it has none."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._written: set[str] = set()

    def _checkpoint(self) -> str | None:
        finish_replacing(self.path)
        if (self.path / RECORD).exists() and (self.path / AGENT).exists():
            return moment_of(plain_traits(self.path / AGENT))
        return None

    def claim(self, model: BaseAlgorithm, shield: Shield | None) -> RunRecord | None:
        """Before training, return the record of the run that the model goes on with, if any."""
        checkpoint = self._checkpoint()
        if checkpoint is None:
            self._require_free()
            return None
        if checkpoint in self._written and checkpoint in _lineage(model):
            return None
        saved: Any
        saved, parameters, _ = load_from_zip_file(self.path / AGENT, device="cpu")
        if checkpoint not in _lineage(model) and not _is_loaded_from(model, saved, parameters):
            raise FileExistsError(
                f"{self.path} already holds a run; load its {AGENT} to go on, or choose another folder"
            )
        record = RunRecord.load(self.path)
        self._require_same_shield(shield, record)
        if (statistics := own_statistics(self.path / AGENT, saved)) is not None:
            ours = model.get_vec_normalize_env()
            if ours is None or steps_seen(ours) < steps_seen(statistics):
                raise FileExistsError(
                    f"the run in {self.path} has VecNormalize statistics that this model lacks; load "
                    "them with VecNormalize.load, or choose another folder"
                )
        _lineage(model).append(checkpoint)
        return record

    def _require_free(self) -> None:
        if not self._written:  # A diverged agent leaves its shield alone in the folder.
            require_unused(self.path)

    def _require_same_shield(self, shield: Shield | None, record: RunRecord) -> None:
        path = self.path / SHIELD
        if shield is None and record.shielded:
            raise FileExistsError(
                f"the run in {self.path} is shielded; go on with its shield, or choose another folder"
            )
        if shield is not None and path.exists() and not _descends(shield, path):
            raise FileExistsError(
                f"{path} is another shield than the one given, or has learned more; go on with "
                "Shield.load of that file, or choose another folder"
            )

    def renew(self, model: BaseAlgorithm) -> None:
        """Before a checkpoint, make sure that no other run has saved here meanwhile."""
        checkpoint = self._checkpoint()
        if checkpoint is None:
            self._require_free()
        elif checkpoint not in _lineage(model):
            raise FileExistsError(f"another run has been saved to {self.path}; give each its own folder")
        _lineage(model).append(moment_of(vars(model)))
        self._written.add(moment_of(vars(model)))
