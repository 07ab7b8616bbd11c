"""When the twin revises the map, and the revised map for as long as it stands."""

import dataclasses
from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from safe_shield.core.revision import ENOUGH_EPISODES, Revision, revise, starts_are_new
from safe_shield.errors import is_finite
from safe_shield.map.mapping import NetworkMapping
from safe_shield.map.safety_map import SafetyMap
from safe_shield.map.screen import Labels, Rollout
from safe_shield.plan import Plan
from safe_shield.settings import Settings
from safe_shield.simulation.agent_runs import PIECE
from safe_shield.simulation.episodes import Episodes
from safe_shield.twin.estimate import Estimate
from safe_shield.twin.exploration import rescues
from safe_shield.twin.memory import Stretch
from safe_shield.twin.model import difference, relative, spread
from safe_shield.twin.trust import Trust
from safe_shield.twin.twin import BACKLOG, Twin

_FEWEST_EPISODES = 300  # Of a revision. Fewer could not show any crash rate worth having.


class Revised(NamedTuple):
    """A revised map, how it did, and the estimate on which it was made."""

    map: SafetyMap
    record: Revision
    basis: Estimate


def _scale_of(deciding: SafetyMap) -> NetworkMapping | None:
    """Return a map's network, if its first axis is a scale of safety."""
    mapping = deciding.mapping
    return mapping if isinstance(mapping, NetworkMapping) and mapping.squash else None


@dataclasses.dataclass
class Learner:
    """A twin, and what it has made of the map.

    Attributes:
        elsewhere: (n, state size) recoverable states of the fit, from which revisions explore too.
        fitted_episodes: The size of the fit, which sets that of a revision.
        handovers: Those that the map decided, and not the look-ahead, while the twin was trusted.
        correcting: Whether the latest steps were corrected ones. The map can then wait for its revision.
        considered: The epoch and the windows of the last fit for which a revision was considered.
        tested_on: The estimate on which the screen's failures were found.
        rollouts: The look-ahead's results that have yet to join the `labels`. Any thread may add some.
        openings, sequels: The agent's latest (n, state size) real states, from the start of an episode
            and from later on. No new map, and no backup that is trained further, may forget them.
    """

    twin: Twin
    elsewhere: np.ndarray
    fitted_episodes: int
    seed: int
    revised: Revised | None = None
    handovers: int = 0
    correcting: bool = False
    considered: tuple[int, int] | None = None
    labels: Labels = dataclasses.field(default_factory=Labels)
    tested_on: Estimate | None = None
    rollouts: deque[Sequence[Rollout]] = dataclasses.field(default_factory=lambda: deque(maxlen=BACKLOG))
    openings: deque[np.ndarray] = dataclasses.field(default_factory=lambda: deque(maxlen=20))
    sequels: deque[np.ndarray] = dataclasses.field(default_factory=lambda: deque(maxlen=60))

    def hear(self, stretch: Stretch) -> None:
        """Keep real steps, for the twin and for an expansion."""
        self.twin.add(stretch)
        if stretch.agent_steps:
            states = np.array(stretch.states[stretch.known : stretch.known + stretch.agent_steps])
            (self.openings if stretch.start else self.sequels).append(states)

    def with_real_runs(self, simulated: Episodes | None, margin: int) -> Episodes | None:
        """Return pieces of the agent's runs: any of the fit's, and its latest on the real plant.

        The last `margin` states of those are left out, since nobody knows what would have followed.
        """
        runs = [run[: max(len(run) - margin, 0)] for run in (*self.openings, *self.sequels)]
        runs = [run for run in runs if len(run) and is_finite(run)]
        parts = [Episodes.of_pieces(runs, PIECE)] if runs else []
        if simulated is not None:
            parts.append(simulated)
        return Episodes.join(parts) if parts else None

    @property
    def standing(self) -> Revised | None:
        """The revision, unless the plant has changed since it was made."""
        revised, twin = self.revised, self.twin
        current = revised and revised.basis.epoch == twin.epoch and not twin.doubts.are_about(twin.epoch)
        return revised if current else None

    def review(self) -> None:
        """Drop what rested on a twin that is now another. What a false alarm set aside comes back."""
        estimate, revised = self.twin.estimate, self.revised
        if self.twin.trust is Trust.CHANGED:  # It cannot tell yet.
            return
        if estimate is None or not self.twin.trusted:
            self.forget(self.labels.untested())
            return
        if self.tested_on is None or self._has_moved(estimate, self.tested_on):
            self.tested_on, self.labels = estimate, self.labels.untested()
            self.rollouts.clear()
        if revised is None or revised.basis.epoch == estimate.epoch:
            return
        if self._has_moved(estimate, revised.basis):
            self.revised, self.handovers = None, 0
        else:
            self.revised = revised._replace(
                basis=dataclasses.replace(revised.basis, epoch=estimate.epoch)
            )

    def forget(self, kept: Labels) -> None:
        """Drop all that rests on the twin or the backup as they were, except the `kept` labels."""
        self.revised, self.considered, self.handovers, self.labels = None, None, 0, kept
        self.rollouts.clear()

    def learn_from_rollouts(self, deciding: SafetyMap) -> bool:
        """Take in the look-ahead's results, and tell whether the screen may have changed."""
        rollouts = [each for _ in range(len(self.rollouts)) for each in self.rollouts.popleft()]
        if not (
            rollouts and (estimate := self.twin.estimate) and self.twin.trusted and _scale_of(deciding)
        ):
            return False
        rollouts = [self._on_twin(estimate, each) if each.real else each for each in rollouts]
        earlier, self.labels = self.labels, self.labels.plus(self.twin.system, rollouts)
        if self.labels.is_stale or any(each.real for each in rollouts):
            self._train_screen(deciding)
        return self.labels.network is not earlier.network or not all(each.recovered for each in rollouts)

    def _on_twin(self, estimate: Estimate, real: Rollout) -> Rollout:
        """Fly a real failure again. If the twin recovers, the fault was not the screen's."""
        ((path, recovered),) = rescues(self.twin, estimate, real.states[:1])
        return Rollout(path, recovered, len(path), real=not recovered)

    def _train_screen(self, deciding: SafetyMap) -> None:
        if mapping := _scale_of(deciding):
            self.labels = self.labels.trained(mapping, self.seed)

    def is_due(self, estimate: Estimate, failures: int) -> bool:
        """Tell whether enough is new to revise the map on a trusted estimate."""
        if self.correcting:
            return False
        fit = estimate.epoch, self.twin.counts.fitted_at
        fresh, self.considered = fit != self.considered, fit
        if (revised := self.standing) is None:
            return fresh
        last, twin = revised.record, self.twin
        if fresh and self._has_moved(estimate, revised.basis):
            return True
        if self.handovers < max(ENOUGH_EPISODES, 6 * last.handovers):
            return False
        # By now the agent's starts and habits are known far better than they were.
        few_starts = last.handovers < len(twin.starts) and starts_are_new(twin)
        return last.handovers < ENOUGH_EPISODES or few_starts or failures > last.failures + 1

    def _has_moved(self, now: Estimate, then: Estimate) -> bool:
        if now.model is then.model:
            return False
        simulators = self.twin.simulators
        new, old = (simulators.predict(each.model, simulators.probes) for each in (now, then))
        moved = relative(spread(difference(new, old)), now.scale)
        small, errors = 0.03, (now.relative_error, then.relative_error)  # Of the usual motion.
        return bool(moved > max(small, min(errors)) or max(errors) > 1.6 * min(errors) + small)

    def revise(
        self,
        estimate: Estimate,
        fitted: SafetyMap,
        settings: Settings,
        failures: int,
        given: float | None,
        agent_runs: Episodes | None = None,
    ) -> Revised | None:
        """Return a revised map. If there can be none, say why in the twin's `remark`.

        Args:
            given: The user's own p_t, if there is one.
            agent_runs: Those of the fit.
        """
        count = max(int(0.6 * self.fitted_episodes), _FEWEST_EPISODES)
        most = Plan.of(self.twin.system, settings).revision_steps
        limit = "the fit's plan allows"
        if (budget := settings.learning.revision_budget) is not None:
            most, limit = int(budget / self.twin.simulators.step_seconds), "revision_budget"
        while count * (6 * estimate.rollout_steps + 50) > most:  # About what an episode takes.
            count //= 2
        obstacle = self.twin.simulators.translator.problem
        if not (obstacle or fitted.beliefs.support.any()):
            obstacle = "the prior is your own"  # It has no states behind it, and is not ours to replace.
        if not obstacle and count < _FEWEST_EPISODES:
            obstacle = f"it would take longer than {limit}"
        self.twin.remark = obstacle and f"The map is not revised on it: {obstacle}"
        if obstacle:
            return None
        if self.handovers < ENOUGH_EPISODES:  # A quick one will do, until the map is what decides.
            count = max(count // 4, _FEWEST_EPISODES)
        number = self.revised.record.number + 1 if self.revised else 1
        rng = np.random.default_rng((self.seed, number, self.twin.counts.changes))
        runs = self.with_real_runs(
            agent_runs and agent_runs.sample(2 * count, rng), max(settings.data.margins)
        )
        new, record, lessons = revise(
            self.twin, estimate, fitted, settings, count, self.elsewhere, runs, rng
        )
        if given is not None and given >= new.beliefs.prior[:, 0].max():
            self.twin.remark = "The map is not revised on it: your threshold would close every cell"
            return None
        record = dataclasses.replace(record, number=number, handovers=self.handovers, failures=failures)
        self.labels = self.labels.taught(lessons.rows)
        self._train_screen(new)
        if lessons.tests:
            self.labels = self.labels.plus(self.twin.system, lessons.tests)
        return Revised(new, record, estimate)

    def copy(self) -> "Learner":
        """Return a learner that goes its own way from here."""
        revised = self.revised and self.revised._replace(map=self.revised.map.copy())
        return dataclasses.replace(
            self,
            twin=self.twin.copy(),
            revised=revised,
            rollouts=self.rollouts.copy(),
            openings=self.openings.copy(),
            sequels=self.sequels.copy(),
        )
