"""Training a learned backup further, above all on the stretches of an agent's runs that it loses.

Some states are saved only by finishing what the agent began, such as a hop, and PPO's noise seldom finds
that. So the backup first copies the agent across those stretches. PPO then mends what is still lost.
"""

import dataclasses
import functools
import time
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import numpy as np

from safe_shield.access import find_layer
from safe_shield.backup.drills import Scales
from safe_shield.backup.imitation import Examples, imitate
from safe_shield.backup.learning import RENEWALS, Trained, train_backup
from safe_shield.backup.starts import Starts
from safe_shield.cuts import note_cut
from safe_shield.found import FoundController, FoundRecovered
from safe_shield.plan import Plan
from safe_shield.policies.policy import Policy
from safe_shield.settings import Settings
from safe_shield.simulation.agent_runs import agent_runs
from safe_shield.simulation.plants import Plants, open_session
from safe_shield.simulation.recovery import RECOVERED

_NOISES, _BATCHES = (0.0, 0.0, 0.03, 0.1), 5  # Of a survey's runs.
_STRIDE, _WINDOW = 5, 400  # Every fifth state is tried, over so many steps of a run.
_IMITATIONS, _UPDATES, _COPYING = 2, 3000, 0.5  # The last is a weight, against keeping its own ways.
_TRIES, _KEPT = 400, 20_000  # Other starts whose rescues must not be forgotten; states of rescues.


class Survey(NamedTuple):
    """How a backup does along an agent's runs.

    Attributes:
        lost: The states around each that it loses, where the agent went on to one that it saves.
        actions: The agent's in those states, as the backup would have to give them.
        rescues: The states of each rescue that succeeded, well away from those.
    """

    lost: list[Starts]
    actions: list[Any]
    rescues: list[np.ndarray]


def survey(
    plants: Plants, policy: Policy, batches: int, until: float, rng: np.random.Generator
) -> Survey:
    """Try the plants' backup along new runs. No batch begins after `time.perf_counter()` is `until`."""
    found = Survey([], [], [])
    for batch in range(1, batches + 1):
        for plant, run in agent_runs(plants, policy, rng.permutation(_NOISES).tolist()):
            if len(run.commands) < run.acted_in:  # A wrapper held some back.
                continue
            # Half begin at the start, since what is lost there stops every episode.
            first = int(rng.integers(_STRIDE + rng.integers(2) * max(run.acted_in - _WINDOW, 0)))
            tried = np.arange(first, min(first + _WINDOW, run.acted_in), _STRIDE)
            outcomes, _, paths = plants.recover(run.places[tried], np.full(len(tried), plant), True)
            saved = np.trim_zeros(outcomes == RECOVERED, "b")
            for index, step in enumerate(tried[: len(saved)]):
                if not saved[index]:
                    rows = slice(max(step - _STRIDE // 2, 0), min(step + _STRIDE, run.acted_in))
                    states = run.states[rows]
                    found.lost.append(Starts(states, run.places[rows], np.full(len(states), plant)))
                    found.actions.extend(run.commands[rows])
                elif saved[max(index - 1, 0) : index + 2].all():
                    found.rescues.append(paths[index])
        if batch < batches and time.perf_counter() > until:
            note_cut(
                "backup_budget", "ended a search for the states in which the backup loses the agent"
            )
            break
    return found


@dataclasses.dataclass
class Improving:
    """One further training.

    Attributes:
        plants: Their system has the learned backup, and its `recovered`.
        usual: The states that have mattered to it so far.
        share: Of a fit's training. Half goes to PPO, and the surveys may take the rest.
    """

    plants: Plants
    policy: Policy | None
    usual: Starts
    settings: Settings
    share: float
    seed: int
    progress: Callable[[float], None]

    def __post_init__(self) -> None:
        self._rng = np.random.default_rng(self.seed)
        self._backup = cast(FoundController, self.plants.system.controller)
        self._seconds = self.share * self.settings.rescue.seconds / 2

    def _plants(self, **changes: Any) -> Plants:
        plants = self.plants.set_aside(1000)  # More calls than any one use makes.
        plants.system = dataclasses.replace(plants.system, controller=self._backup, **changes)
        return plants

    def _rescues(self) -> list[np.ndarray]:
        starts = self.usual.drawn(max(int(_TRIES * self.settings.data.share), 50), self._rng)
        outcomes, _, paths = self._plants().recover(starts.places, starts.plants, True)
        return [path for path, outcome in zip(paths, outcomes, strict=True) if outcome == RECOVERED]

    def _survey(self, policy: Policy) -> Survey:
        batches = max(round(_BATCHES * self.settings.data.share), 1)
        until = time.perf_counter() + self._seconds / (_IMITATIONS + 1 + len(RENEWALS))
        return survey(self._plants(), policy, batches, until, self._rng)

    def _own_ways(self, rescues: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        states = np.concatenate(rescues)
        states = states[self._rng.permutation(len(states))[:_KEPT]]
        return states, np.array([self._backup(state) for state in states])

    def _imitated(self, policy: Policy, rescues: list[np.ndarray]) -> Survey:
        """Let the backup copy the agent where it loses. Return a survey of the result."""
        system, last = self.plants.system, self._survey(policy)
        own, copied = list[Any](), list[Any]()
        with open_session(system, self.plants.makers[0], 0) as session:
            space = find_layer(session.env, system.backup_layer).action_space
        scales, updates = Scales.of(system, self.usual.states), int(_UPDATES * self.settings.data.share)
        while last.lost and last.rescues and len(copied) < _IMITATIONS:
            own.append(self._own_ways(last.rescues + rescues))
            copied.append((Starts.join(last.lost).states, np.array(last.actions)))
            self.progress(0.1 * len(copied))
            groups = [Examples.join(own, 1.0), Examples.join(copied, _COPYING)]
            self._backup = imitate(system, self._backup, groups, scales, space, updates, self._rng)
            last = self._survey(policy)
        return last

    def run(self, wanted: Starts | None = None) -> Trained:
        """Train it. Half of PPO's starts are the states that it loses, and any `wanted` ones."""
        policy, rescues, hard = self.policy, self._rescues(), [] if wanted is None else [wanted]

        def starts(lost: list[Starts]) -> Starts:
            if lost:  # The latest outnumber all the earlier ones.
                hard.extend([Starts.join(lost)] * (len(hard) + 1))
            return Starts.join(
                [self.usual, *(x.sized(len(self.usual.states) // len(hard)) for x in hard)]
            )

        def renew(policy: Policy, backup: FoundController) -> Starts:
            self._backup = backup
            return starts(self._survey(policy).lost)

        last = self._imitated(policy, rescues) if policy else Survey([], [], [])
        found = isinstance(self.plants.system.recovered, FoundRecovered)  # Then it may stop elsewhere.
        return train_backup(
            self._plants(recovered=None) if found else self._plants(),
            starts(last.lost),
            int(self.share * Plan.of(self.plants.system, self.settings).backup_steps / 2),
            self._seconds,
            self.seed,
            lambda done: self.progress(0.3 + 0.7 * done),
            self._backup,
            np.concatenate([self.usual.states[:0], *rescues, *last.rescues]),
            policy and functools.partial(renew, policy),
        )
