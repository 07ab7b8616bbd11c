"""What a system counts as a crash and as a recovery, in a form that a file can hold.

A function cannot be saved, so its answers are: in simulated states, and just either side of its edges.
"""

import contextlib
import numbers
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from safe_shield.found import FoundCrash, FoundRecovered
from safe_shield.simulation.explorer import draw_actions
from safe_shield.simulation.plants import Session
from safe_shield.simulation.simulator import stepped_simulator
from safe_shield.system import System
from safe_shield.taps import overheard

_EPISODES, _STEPS, _STATES, _RAYS, _HALVINGS = 4, 100, 100, 32, 12
_REWARDS = (0.0, *(sign * 10.0**power for sign in (-1, 1) for power in np.arange(-2, 3.1, 0.5).tolist()))
_RAISED = 2  # An answer, beside 0 and 1.


def _own_tests(system: System) -> dict[str, Callable[..., Any]]:
    tests = {name: getattr(system, name) for name in ("failed", "failed_step", "recovered")}
    return {
        name: test
        for name, test in tests.items()
        if not isinstance(test, FoundCrash | FoundRecovered | None)
    }


def _answer(test: Callable[..., Any], *arguments: Any) -> int:
    with contextlib.suppress(Exception), np.errstate(all="ignore"):  # It need not take every state.
        return int(bool(test(*arguments)))
    return _RAISED


def _edges(
    test: Callable[..., Any], inside: bool, pool: np.ndarray, rng: np.random.Generator
) -> list[np.ndarray]:
    """Move single entries of states whose answer is `inside`, and return those around each change."""
    bases, found = [state for state in pool if _answer(test, state.copy()) == inside], []
    reach, entries = 2 * np.ptp(pool, axis=0), rng.permutation(pool.shape[1])
    for ray in range(_RAYS if bases else 0):
        near, entry = bases[rng.integers(len(bases))], entries[ray // 2 % len(entries)]
        far = near.copy()
        far[entry] += (-1) ** ray * reach[entry]
        for _ in range(_HALVINGS if _answer(test, far.copy()) != inside else 0):
            middle = (near + far) / 2
            near, far = (middle, far) if _answer(test, middle.copy()) == inside else (near, middle)
        found += [near, far]
    return found


def _plain(info: dict[str, Any]) -> dict[str, Any]:
    """Return the first few of the entries that JSON can hold."""
    kept = [
        (key, value) for key, value in info.items() if isinstance(value, numbers.Real | np.bool_ | str)
    ]
    return {str(key): np.array(value).item() for key, value in kept[:20] if len(str(value)) < 100}


class Criteria(NamedTuple):
    """A system's tests, as they answered.

    Attributes:
        counts: Its `settle_steps` and `recovery_limit`.
        states, steps: What the tests were asked: (n, state size) states, and (reward, terminated, info).
        answers: Those of each test that the user gave. One that does not repeat itself has none.
    """

    counts: dict[str, int]
    states: np.ndarray
    steps: Sequence[Sequence[Any]]
    answers: dict[str, list[int]]

    @classmethod
    def of(cls, session: Session, probes: np.ndarray) -> "Criteria":
        """Question the tests of a session's system."""
        system, rng, stepped = (
            session.system,
            session.rng,
            stepped_simulator(session.system, session.env),
        )
        starts, paths, steps = session.starts(_EPISODES), [probes], list[Any]()
        for start in starts:
            with overheard(stepped.plant) as heard:
                actions = draw_actions(session.env.action_space, rng, _STEPS)
                paths += stepped.explore(np.array([start]), [actions])[0]
            steps += [[float(step[1]), bool(step[2]), _plain(step[4])] for _, step in heard[-3:]]
        pool = np.concatenate(paths + session.simulator.recover(starts[:2], True).trajectories)
        pool, tests = pool[np.isfinite(pool).all(axis=1)], _own_tests(system)
        states = [*rng.permutation(pool)[:_STATES]]
        for name, inside in {"failed": False, "recovered": True}.items():
            states += _edges(tests[name], inside, pool, rng) if name in tests else []
        steps += [[reward, ended, steps[-1][2]] for reward in _REWARDS for ended in (False, True)]
        counts = {name: int(getattr(system, name)) for name in ("settle_steps", "recovery_limit")}
        asked = cls(counts, np.array(states), steps if "failed_step" in tests else [], {})
        first, again = asked._answers(system), asked._answers(system)
        return asked._replace(
            answers={name: first[name] if first[name] == again[name] else [] for name in first}
        )

    def _answers(self, system: System) -> dict[str, list[int]]:
        answers = {}
        for name, test in _own_tests(system).items():
            questions = (
                self.steps if name == "failed_step" else [[state.copy()] for state in self.states]
            )
            answers[name] = [_answer(test, *question) for question in questions]
        return answers

    def differences(self, system: System) -> dict[str, str]:
        """Return the parts in which a system differs, each with how."""
        found, now = {}, self._answers(system)
        for name in sorted({*now, *self.answers}):
            if name not in now:
                found[name] = f"the fit had a {name} of yours, and this system has none"
            elif name not in self.answers:
                found[name] = f"this system has a {name} of yours, and the fit had none"
            elif self.answers[name] and now[name] != self.answers[name]:
                found[name] = f"{name} gives other answers than in the fit"
        for name, count in self.counts.items():
            if getattr(system, name) != count:
                found[name] = f"{name} is {getattr(system, name)}, and was {count} in the fit"
        return found
