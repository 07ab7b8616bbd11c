"""Guessing affine backups: LQR on a linear model of steps that were simulated."""

import contextlib
import itertools
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from scipy.linalg import solve_discrete_are

from safe_shield.backup.affine import WIDE, Policies
from safe_shield.backup.trials import hold
from safe_shield.errors import BadSystemError, is_finite
from safe_shield.simulation.explorer import draw_actions, is_continuous, usual_range
from safe_shield.simulation.plants import Session
from safe_shield.simulation.rollout import script
from safe_shield.simulation.simulator import stepped_simulator

_GUESSES = 24
_MOST_FEATURES = 512  # A regulator's cost goes with the cube of their number.
_WOBBLE = 0.15  # Of half a Box's range, or the share of other actions that are drawn at random.


class Steps(NamedTuple):
    """(n, features + actions) scaled features with the actions taken there, and the features reached."""

    inputs: np.ndarray
    results: np.ndarray

    @classmethod
    def join(cls, parts: list["Steps"]) -> "Steps":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    @classmethod
    def of(cls, policies: Policies, features: np.ndarray, actions: Any) -> "Steps":
        space = policies.space
        pushes = np.array([gym.spaces.flatten(space, action) for action in actions], np.float64)
        if is_continuous(space):
            low, high = usual_range(space)
            pushes = (2 * pushes - high - low) / np.maximum(high - low, 1e-12)
        scaled = (features - policies.centre) / policies.scale
        return cls(np.hstack([scaled[:-1], pushes[: len(scaled) - 1]]), scaled[1:])


def _early(run: np.ndarray) -> np.ndarray:
    return run[: len(run) * 2 // 3 + 1]  # Still near linear.


def observe(session: Session, horizon: int) -> tuple[Policies, Steps, float]:
    """Step the backup's layer at random.

    Returns the policies, the steps, and how many an episode has.
    """
    system, simulator = session.system, stepped_simulator(session.system, session.env)
    space: Any = simulator.plant.action_space
    if not (is_continuous(space) or isinstance(space, gym.spaces.Discrete)):
        raise BadSystemError(
            f"a backup can be found for Box and Discrete actions, not {space}; give controller"
        )
    if (size := system.features_of(session.reset_states(1)).shape[1]) > _MOST_FEATURES:
        raise BadSystemError(
            f"a backup can be found for up to {_MOST_FEATURES} features, and this system has {size:,}; "
            "give controller, or features that leave out what it need not see"
        )
    runs, scripts = list[np.ndarray](), list[Any]()
    while len(runs) < 200 and (len(runs) < 16 or sum(map(len, runs)) < 3000):
        actions = draw_actions(space, session.rng, min(horizon, 100))
        states, _ = hold(simulator, script(actions), session.starts(1)[0], len(actions))
        runs.append(system.features_of(states))
        scripts.append(actions)
    centre, everywhere = np.mean([run[0] for run in runs], axis=0), np.concatenate(runs)
    if not is_finite(everywhere):
        raise BadSystemError("features must return a flat vector of finite numbers")
    spread = np.sqrt(np.mean((everywhere - centre) ** 2, axis=0))
    policies = Policies(system, space, centre, np.where(spread > 1e-9, spread, 1.0))
    steps = [Steps.of(policies, _early(run), each) for run, each in zip(runs, scripts, strict=True)]
    return policies, Steps.join(steps), len(everywhere) / len(runs)


def observe_under(session: Session, policies: Policies, tried: list[np.ndarray], steps: int) -> Steps:
    """Run each policy from the env's start, with enough noise to tell what the actions do."""
    simulator, space, parts = stepped_simulator(session.system, session.env), policies.space, []
    for policy in tried:
        controller, actions = policies.controller(policy), list[Any]()

        def noisy(state: np.ndarray, controller: Any = controller, actions: Any = actions) -> Any:
            actions.append(_wobbled(controller(state), space, session.rng))
            return actions[-1]

        states, survived = hold(simulator, noisy, session.starts(1)[0], steps)
        features = session.system.features_of(states if survived else _early(states))
        parts.append(Steps.of(policies, features, actions))
    return Steps.join(parts)


def _wobbled(action: Any, space: Any, rng: np.random.Generator) -> Any:
    if not is_continuous(space):
        return int(space.start + rng.integers(space.n)) if rng.random() < _WOBBLE else action
    noise = rng.normal(0, _WOBBLE * np.ptp(usual_range(space), axis=0) / 2).reshape(space.shape)
    return np.clip(action + noise, space.low, space.high).astype(space.dtype)


class _Linear(NamedTuple):
    """The next features are a @ features + b @ action + drift."""

    a: np.ndarray
    b: np.ndarray
    drift: np.ndarray
    discrete: bool

    @classmethod
    def of(cls, policies: Policies, steps: Steps, reweighings: int = 0) -> "_Linear":
        """Fit by least squares. Each reweighing gives the steps that fit worst less of a say."""
        inputs = np.column_stack([steps.inputs, np.ones(len(steps.inputs))])
        size, weighed = len(policies.centre), inputs.T
        for _ in range(1 + reweighings):
            model = np.linalg.solve(
                weighed @ inputs + 1e-4 * np.eye(len(weighed)), weighed @ steps.results
            )
            misses = np.abs(inputs @ model - steps.results)
            misses /= np.maximum(np.median(misses, axis=0), 1e-6)
            weighed = inputs.T / (1 + np.mean(misses**2, axis=1) / 4)
        a, b, drift = model[:size].T, model[size:-1].T, model[-1]
        if is_continuous(policies.space):
            return cls(a, b, drift, False)
        # Only the differences between the actions can steer.
        return cls(a, b - b.mean(axis=1, keepdims=True), drift + b.mean(axis=1), True)

    def rest(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the features, nearest to the start's, and the action with which nothing moves."""
        size, unknowns = len(self.a), sum(self.b.shape)
        balance = np.vstack([np.hstack([self.a - np.eye(size), self.b]), 1e-3 * np.eye(unknowns)])
        found = np.linalg.lstsq(balance, np.append(-self.drift, np.zeros(unknowns)), rcond=None)[0]
        return found[:size], found[size:]

    def regulator(
        self, care: np.ndarray, effort: float, discount: float, goal: tuple[np.ndarray, np.ndarray]
    ) -> list[np.ndarray]:
        """Return the policy for a `goal` like `rest`, in a list that is empty if there is none."""
        (a, b, drift, discrete), efforts = self, effort * np.eye(self.b.shape[1])
        with contextlib.suppress(np.linalg.LinAlgError, ValueError):
            value = solve_discrete_are(discount * a, discount * b, np.diag(care), efforts)
            if discrete:  # The action that leaves the least cost to go. Only the scores' order matters.
                lean = (drift - goal[0]) @ value @ b + np.diag(b.T @ value @ b) / 2
                rows = -np.vstack([a.T @ value @ b, lean])
                rows /= max(rows.std(), 1e-9)
            else:
                gain = np.linalg.solve(efforts + b.T @ value @ b, b.T @ value @ a)
                rows = np.vstack([-gain.T, goal[1] + gain @ goal[0]])
            return [np.append(rows, np.full(len(a), WIDE))]
        return []


def _idle(policies: Policies) -> np.ndarray:
    return policies.holding(np.zeros(policies.shape[1]))


def first_guesses(policies: Policies, steps: Steps, rng: np.random.Generator) -> list[np.ndarray]:
    """Return the policy that does nothing, and varied regulators that make for the start."""
    model, size, guesses = _Linear.of(policies, steps), len(policies.centre), [_idle(policies)]
    # What the actions move at once is a rate of something, and caring more for those damps the motion.
    directness = np.linalg.norm(model.b, axis=1) / max(np.linalg.norm(model.b, axis=1).max(), 1e-12)
    goal = np.zeros(size), np.clip(np.linalg.lstsq(model.b, -model.drift, rcond=1e-2)[0], -1, 1)
    for index in range(_GUESSES):
        damping = np.where(directness > 0.1, 10.0 ** (index % 3 - 1), 1.0)
        care = damping * np.exp(rng.normal(0, 1.0, size) * (index >= _GUESSES // 2))
        guesses += model.regulator(care, 10.0 ** (index % 4 - 2), 0.997, goal)
    return guesses


def brakes(policies: Policies, steps: Steps) -> list[np.ndarray]:
    """Return regulators that see only the rates, with and without a push against a steady force."""
    model, guesses = _Linear.of(policies, steps, 3), list[np.ndarray]()
    # A rate owes most of its change in a step to the action, and a position owes it to the rate.
    changes = (steps.results - steps.inputs[:, : len(model.a)]).std(axis=0)
    owed = np.linalg.norm(model.b, axis=1) / np.maximum(changes, 1e-3)
    rates = (owed > 0.4 * owed.max()).astype(float)
    a, b = model.a * np.outer(rates, rates), model.b * rates[:, None]
    for drift, effort in itertools.product((0 * rates, model.drift * rates), (1e-3, 0.1, 3.0)):
        goal = 0 * rates, np.clip(np.linalg.lstsq(b, -drift, rcond=1e-2)[0], -1, 1)
        guesses += _Linear(a, b, drift, model.discrete).regulator(rates, effort, 0.997, goal)
    return guesses


def settling_guesses(policies: Policies, steps: Steps) -> list[np.ndarray]:
    """Return regulators that make for where the model is at rest, which the start need not be.

    A far-sighted one fights every slow drift that the model has wrongly, so most are short-sighted.
    """
    model, guesses = _Linear.of(policies, steps, 3), list[np.ndarray]()
    care, goal = np.ones(len(model.a)), model.rest()
    for discount, effort in itertools.product((0.85, 0.9, 0.94, 0.98), (0.05, 0.3, 2.0)):
        guesses += model.regulator(care, effort, discount, goal)
    return guesses or [_idle(policies)]
