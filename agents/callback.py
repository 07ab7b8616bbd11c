"""Logs what the shield does during training, and checkpoints the agent and the shield together."""

import contextlib
import math
import os
import signal
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any

from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.off_policy_algorithm import OffPolicyAlgorithm
from stable_baselines3.common.on_policy_algorithm import OnPolicyAlgorithm

from safe_shield.agents.checkpoint import RunRecord, save_run
from safe_shield.agents.ownership import RunFolder
from safe_shield.agents.steps import recorded_steps
from safe_shield.core.expansion import Expansion
from safe_shield.errors import require_count
from safe_shield.interrupts import has_own_ctrl_c_handler
from safe_shield.policies.policy import as_policy
from safe_shield.shield import Shield


class ShieldCallback(BaseCallback):
    """Logs `shield/crashes`, `interventions`, `recoveries`, `timeouts`, `adaptations`, `corrections`.

    They go to SB3's logger, and so to TensorBoard if the agent has `tensorboard_log`. Used in a
    `with` block, it also saves when Ctrl-C or an error ends the training:

        with ShieldCallback(shield, "runs/first") as callback:
            model.learn(300_000, callback=callback)

    Args:
        shield: The shield of the training envs, or None for an unshielded run.
        folder: Where checkpoints go. None saves nothing. If it holds a run's files, `learn` raises
            `FileExistsError`, unless the model and the shield go on with that run.
        save_every: Steps between checkpoints. The end of training is always saved.
        expand_every: Steps between calls of `shield.expand`, each of which can take minutes.
        record: The record to add to. By default a new one, or that of the run that goes on.
        progress: Called with the number of steps so far.

    Attributes:
        corrections: The corrected steps that it has seen.
        expansions: What came of each call of `shield.expand`.
    """

    def __init__(
        self,
        shield: Shield | None,
        folder: str | os.PathLike[str] | None = None,
        *,
        save_every: int = 50_000,
        expand_every: int | None = None,
        record: RunRecord | None = None,
        progress: Callable[[int], Any] | None = None,
    ) -> None:
        super().__init__()
        require_count("save_every", save_every, 1)
        if expand_every is not None:
            require_count("expand_every", expand_every, 1)
            if shield is None:
                raise ValueError("expand_every needs a shield")
            shield.need_twin("expand_every")
        self.expand_every, self.expansions = expand_every, list[Expansion]()
        self.shield, self.folder = shield, None if folder is None else Path(folder)
        self.save_every, self.record, self._progress = save_every, record or RunRecord(), progress
        self._training = self._interrupted = False
        self.corrections = 0
        self._old_handler: Any = None
        self._claim: RunFolder | None = None
        self._listening, self._steps = contextlib.ExitStack(), list[tuple[Any, Any]]()

    def __enter__(self) -> "ShieldCallback":
        if threading.current_thread() is threading.main_thread() and not has_own_ctrl_c_handler():
            self._old_handler = signal.signal(signal.SIGINT, self._interrupt)
        return self

    def _interrupt(self, *_: Any) -> None:
        # Stopping between steps leaves no recovery half flown. A second Ctrl-C does not wait.
        if self._interrupted:
            raise KeyboardInterrupt
        self._interrupted = True

    def __exit__(self, kind: Any, error: BaseException | None, traceback: Any) -> None:
        try:
            if self._training:
                self._on_training_end()
        finally:
            if self._old_handler is not None:
                signal.signal(signal.SIGINT, self._old_handler)
        interrupted, self._interrupted = self._interrupted, False
        if interrupted and not isinstance(error, KeyboardInterrupt):
            raise KeyboardInterrupt  # Ctrl-C ends the workers too, and their broken pipes come first.

    def _env_crashes(self) -> int:
        return sum(self.training_env.get_attr("crash_count")) if self._counts_crashes else 0

    def _run_folder(self, folder: Path) -> RunFolder:
        if self._claim is None or self._claim.path != folder:
            self._claim = RunFolder(Path(folder))
        return self._claim

    def _take_up(self, earlier: RunRecord) -> None:
        """Go on with the folder's record, unless ours holds all of it."""
        if (
            not self.record.algorithm
            or self.record.episodes[: len(earlier.episodes)] != earlier.episodes
        ):
            earlier.options |= self.record.options
            vars(self.record).update(vars(earlier))

    def _on_training_start(self) -> None:
        self._training = False  # A model that is refused must not be saved.
        if self.folder and (earlier := self._run_folder(self.folder).claim(self.model, self.shield)):
            self._take_up(earlier)
        self._listening.close()
        if not isinstance(self.model, OnPolicyAlgorithm | OffPolicyAlgorithm):
            # ARS tells its callbacks nothing about a step.
            self._steps = self._listening.enter_context(recorded_steps(self.training_env))
        self._counts_crashes = self.training_env.has_attr("crash_count")
        self._earlier_crashes = self.record.totals["crashes"] - self._env_crashes()
        updates = self.shield.updates if self.shield else 0
        self._earlier_updates = self.record.totals["adaptations"] - updates
        self._saved_at, self._training = self.model.num_timesteps, True
        self._expanded_at = self.model.num_timesteps
        self.record.algorithm = type(self.model).__name__.lower()
        self.record.shielded = self.shield is not None
        self._log()

    def _count(self, dones: Any, infos: Any) -> None:
        totals, changed = self.record.totals, False
        for info in infos:
            self.corrections += info.get("corrected", False)
            if info.get("intervened"):
                totals["interventions"] += 1
                totals["recoveries"] += info["recovery"] == "recovered"
                totals["timeouts"] += info["recovery"] == "timeout"
                changed = True
        if dones.any():
            totals["crashes"] = self._earlier_crashes + self._env_crashes()
            self.record.episodes += [
                [self.num_timesteps, float(info["episode"]["r"]), totals["crashes"]]
                for info in infos
                if "episode" in info
            ]
        if changed or dones.any():
            self._log()

    def _on_step(self) -> bool:
        if "dones" in self.locals:
            self._count(self.locals["dones"], self.locals["infos"])
        while self._steps:
            self._count(*self._steps.pop(0))
        if self._interrupted:
            raise KeyboardInterrupt
        if self.num_timesteps - self._saved_at >= self.save_every:
            self.save()
        if self.shield and self.num_timesteps - self._expanded_at >= (self.expand_every or math.inf):
            self._expand(self.shield)
        return True

    def _expand(self, shield: Shield) -> None:
        def heed_ctrl_c(*_: Any) -> None:
            if self._interrupted:
                raise KeyboardInterrupt

        self._expanded_at, agent = self.num_timesteps, self.model
        try:
            as_policy(agent)
        except ValueError:  # It cannot be run in the simulator, so the hand-overs alone must do.
            agent = None  # type: ignore[assignment]
        self.expansions.append(shield.expand(agent=agent, progress=heed_ctrl_c))
        self.logger.record("shield/expansions", shield.expansions)
        self.save()

    def _on_rollout_end(self) -> None:
        self._log()
        if self._progress is not None:
            self._progress(self.num_timesteps)

    def _log(self) -> None:
        if self.shield is not None:
            self.record.totals["adaptations"] = self._earlier_updates + self.shield.updates
        for name, total in self.record.totals.items():
            self.logger.record(f"shield/{name}", total)
        if self.corrections:
            self.logger.record("shield/corrections", self.corrections)

    def _on_training_end(self) -> None:
        self._training = False
        self._listening.close()
        self._log()
        self.logger.dump(self.model.num_timesteps)
        self.save()

    def save(self) -> None:
        """Write a checkpoint now."""
        self.record.steps = self._saved_at = self.model.num_timesteps
        if self.folder is not None:
            self._run_folder(self.folder).renew(self.model)
            save_run(self.folder, self.model, self.shield, self.record)
