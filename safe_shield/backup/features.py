"""Finding the entries of a state that safety does not depend on, or that grow without bound."""

from typing import Any

import numpy as np

from safe_shield.found import FoundFeatures
from safe_shield.policies.policy import Policy
from safe_shield.simulation.agent_runs import NOISES, AgentRun, fly_agent
from safe_shield.simulation.explorer import draw_actions
from safe_shield.simulation.plants import Session
from safe_shield.simulation.recovery import RECOVERED

_EPISODES = 40
_ALONG, _BRANCH = 12, 40  # Probes along each of an agent's runs, and the most steps of one.
_SHIFTS = (3.0, -3.0, 30.0, -30.0)  # In ranges of the entry. The mild ones come first.


class _Experiment:
    """Random episodes, and pieces of an agent's, run again with one entry of the state shifted.

    Attributes:
        steps_left: After these simulator steps, no entry is tried.
        crashes: For each of the agent's runs that crashed, how far each entry had moved by then.
    """

    def __init__(self, session: Session, horizon: int, steps: int, policy: Policy | None) -> None:
        self.session, self.steps_left = session, steps
        self.has_backup = None not in (session.system.controller, session.system.recovered)
        self.runs: list[np.ndarray] = []
        self._probes: list[tuple[np.ndarray, Any]] = []
        self._results: dict[int, tuple[int, bool]] = {}
        while len(self.runs) < _EPISODES and (len(self.runs) < 4 or self.steps_left > steps / 2):
            actions = draw_actions(session.env.action_space, session.rng, horizon)
            (run,), _ = session.simulator.explore(session.starts(1), [actions])
            self.runs.append(run := run[np.isfinite(run).all(axis=1)])
            self.steps_left -= len(run)
            step = int(session.rng.integers(max(len(run) - 1, 1)))
            self._probes.append((run[step], actions[step:]))
        self._randoms, self.crashes, seen = len(self._probes), list[np.ndarray](), [*self.runs]
        for noise in (0.0, *NOISES) if policy else ():
            seen.append((flown := fly_agent(session, policy, noise)).states)
            self._follow(flown)
        self.range = np.ptp(np.concatenate(seen), axis=0)

    def _follow(self, run: AgentRun) -> None:
        """Probe the run's end with the agent's own actions, and its course with random ones."""
        session, first = self.session, max(run.acted_in - _BRANCH, 0)
        self._probes.append((run.states[first], run.actions[first:]))
        if run.crashed:
            self.crashes.append(run.states[-1] - run.states[0])
        for step in (run.acted_in * (np.arange(_ALONG) + session.rng.random()) / _ALONG).astype(int):
            self._probes.append(
                (run.states[step], draw_actions(session.env.action_space, session.rng, _BRANCH))
            )

    def _result(self, state: np.ndarray, actions: Any) -> tuple[int, bool]:
        """Return the step of the crash, or 0 if there is none, and whether the backup succeeds."""
        simulator = self.session.simulator

        def seeded() -> np.ndarray:  # Noise must not pass for an effect of the shift.
            self.session.reseed(0)
            return state[None]

        (run,), (crashed,) = simulator.explore(seeded(), [actions])
        self.steps_left -= len(run)
        saved = False
        if self.has_backup:
            (outcome,), (steps,), _ = simulator.recover(seeded())
            saved, self.steps_left = bool(outcome == RECOVERED), self.steps_left - int(steps)
        return len(run) * bool(crashed), saved

    def is_blind_to(self, entry: int, turns: bool = False, slack: bool = False) -> bool:
        """Tell whether shifting an entry changes nothing.

        Args:
            turns: Shift by whole turns.
            slack: Let crashes come at other steps, and one random episode's result in ten differ.
        """
        differences = 0
        for index, (state, actions) in enumerate(self._probes):
            if self.steps_left <= 0:
                return False
            shift = _SHIFTS[index % len(_SHIFTS)]
            moved = state.copy()
            moved[entry] += 2 * np.pi * shift if turns else shift * max(self.range[entry], 1e-3)
            if index not in self._results:
                self._results[index] = self._result(state, actions)
            try:
                (crash, saved), (usual_crash, usually_saved) = (
                    self._result(moved, actions),
                    self._results[index],
                )
            except Exception:  # The env cannot take such a state, so the entry matters.
                return False
            gap = bool(crash) != bool(usual_crash) or (not slack and abs(crash - usual_crash) > 1)
            if gap or saved != usually_saved:
                differences += 1
                if not slack or index >= self._randoms or differences > self._randoms // 10:
                    return False
        return any(crash for crash, _ in self._results.values())

    def only_grows(self, entry: int) -> bool:
        """Tell whether an entry moves one way in every episode, as a clock or an odometer does."""
        changes = [np.diff(run[:, entry]) for run in self.runs if len(run) > 2]
        signs = np.sign(np.concatenate(changes)) if changes else np.zeros(1)
        return bool(abs(signs.mean()) > 0.95 and (signs * signs.mean() >= 0).all())


def _bunch(moves: list[np.ndarray], entry: int) -> bool:
    """Tell whether most of some episodes end after about the same change of an entry."""
    ends = np.array([each[entry] for each in moves])
    return bool(len(ends) and np.median(np.abs(ends - np.median(ends))) <= 0.05 * abs(np.median(ends)))


def find_features(
    session: Session, horizon: int, steps: int, policy: Policy | None = None
) -> tuple[FoundFeatures | None, list[str]]:
    """Return the features, or None if they are the whole state, and notes on what was dropped."""
    trial = _Experiment(session, horizon, steps, policy)
    size, idle, drifting, angles = len(trial.range), [], [], []
    for entry in np.flatnonzero(trial.range > 0).tolist():
        if session.system.set_state is None:
            # It cannot be shifted. But if crashes come at any value of it, they do not wait for one.
            ends = np.array([run[-1, entry] - run[0, entry] for run in trial.runs])
            scattered = ends.std() > 0.2 * abs(ends.mean()) and not _bunch(trial.crashes, entry)
            if trial.only_grows(entry) and scattered:
                drifting.append(entry)
        elif trial.is_blind_to(entry):
            idle.append(entry)
        elif trial.is_blind_to(entry, turns=True):
            angles.append(entry)
        elif trial.only_grows(entry) and trial.is_blind_to(entry, slack=True):
            drifting.append(entry)
    notes = [
        f"{what}: {session.system.describe_entries(entries, size)}."
        for what, entries in {
            "Dropped from the features, since safety does not depend on it": idle,
            "Dropped from the features, since it drifts without bound": drifting,
            "Replaced by its sine and cosine, since whole turns change nothing": angles,
        }.items()
        if entries
    ]
    kept = np.setdiff1d(np.arange(size), idle + drifting + angles).astype(np.int64)
    untried = ["The choice of features used up its steps, and kept the entries that it had not tried."]
    rest = untried if trial.steps_left <= 0 else []
    if not notes or not (len(kept) or angles):
        return None, rest
    return FoundFeatures(kept, np.array(angles, np.int64)), notes + rest
