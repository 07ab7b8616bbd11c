"""Finding what the state leaves out: a clock, or something that each reset draws.

Random episodes are cut into short pieces, so that a solver's rounding has no time to grow. Each piece
is then set and played again: after another reset, and in an env that has been running for long.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from safe_shield.access import episode_limit, find_layer
from safe_shield.attributes import AttributeState
from safe_shield.simulation.explorer import draw_actions
from safe_shield.simulation.noise import GlobalNoise, rewind, state_of
from safe_shield.simulation.plants import Session
from safe_shield.view import PlantView

_PIECE = 4  # Steps.
_EPISODES, _ENOUGH_PIECES = 60, 2000


def worst_entry(a: np.ndarray, b: np.ndarray, allowed: np.ndarray | float = 0.0) -> str:
    """Describe the entry in which (..., state size) states differ most, or return "" if they agree.

    It is loose enough for float32, and for solvers that start from their last answer.

    Args:
        allowed: A further gap that is no fault, for each entry.
    """
    gaps = np.nan_to_num(np.abs(a - b), nan=np.inf).reshape(-1, a.shape[-1])
    gaps[(np.isnan(a) & np.isnan(b)).reshape(gaps.shape)] = 0
    excess = gaps / np.nan_to_num(1e-4 + 1e-3 * np.abs(b) + allowed, nan=1.0).reshape(gaps.shape)
    if excess.max(initial=0) <= 1:
        return ""
    row, entry = np.unravel_index(excess.argmax(), excess.shape)
    first, second = (values.reshape(gaps.shape)[row, entry] for values in (a, b))
    return f"entry {entry} is off by {gaps[row, entry]:.3g} ({first:.6g} against {second:.6g})"


class Piece(NamedTuple):
    """A few steps of the backup's layer, with all that it takes to play them again.

    Attributes:
        ending: "a crash", "a success", "the end" for any other, or "" if the episode went on.
        seen: The observation of each step, if the state is only a guess among the env's attributes.
    """

    start: np.ndarray
    noise: dict[str, Any]
    actions: Any
    states: np.ndarray
    ending: str
    seen: np.ndarray


class Player:
    """Plays pieces on a session's env."""

    def __init__(self, session: Session) -> None:
        self.system, self.env = session.system, session.env
        self.view = PlantView(self.system, find_layer(self.env, self.system.backup_layer))
        self._guessed = isinstance(self.system.get_state, AttributeState)

    def play(self, actions: Any) -> Piece:
        """Apply the actions from the present state, until the episode ends."""
        view, states, seen, ending = self.view, [], [], ""
        start, noise = view.state(), state_of(self.env.unwrapped.np_random)
        with GlobalNoise(0):
            for action in actions:
                result = view.step(action)
                states.append(view.state())
                if self._guessed:
                    seen.append(gym.spaces.flatten(view.plant.observation_space, result[0]))
                if view.crashed(states[-1], result):
                    ending = "a crash"
                elif result[2] or result[3]:
                    ending = "a success" if view.finished(result) else "the end"
                if ending:
                    break
        return Piece(start, noise, actions, np.array(states), ending, np.array(seen, np.float64))

    def enter(self, piece: Piece) -> None:
        """Put the env, and its generator, where a piece began."""
        set_state: Any = self.system.set_state
        set_state(self.env.unwrapped, piece.start.copy())
        rewind(self.env.unwrapped.np_random, piece.noise)


def hidden_state(session: Session, horizon: int, span: np.ndarray) -> str:
    """Return what shows that the future depends on more than the state, or "" if nothing does."""
    # One large fault may be a state on the very edge. A few small ones are contacts that a solver has
    # taken in another order.
    replays, faults, weight = list(_replays(session, horizon)), [], 0
    reach = np.maximum(span, np.ptp([first.start for _, first, _ in replays], axis=0))
    for where, first, again in replays:
        if fault := _difference(first, again, 0.005 * span):
            faults.append(f"{where}, {fault}")
            weight += 3 if _difference(first, again, 0.02 * reach) else 1
    return faults[0] if weight >= 6 else ""


def _replays(session: Session, horizon: int) -> Iterator[tuple[str, Piece, Piece]]:
    env, rng, player, episodes = session.env, session.rng, Player(session), list[list[Piece]]()
    while len(episodes) < _EPISODES and (len(episodes) < 4 or sum(map(len, episodes)) < _ENOUGH_PIECES):
        env.reset()
        actions, pieces = draw_actions(player.view.plant.action_space, rng, horizon), list[Piece]()
        while len(pieces) * _PIECE < horizon and not (pieces and pieces[-1].ending):
            pieces.append(player.play(actions[len(pieces) * _PIECE :][:_PIECE]))
        episodes.append(pieces)
    for pieces in episodes:
        # Each at most once, or else one odd contact would count as two faults.
        for index in sorted({*range(len(pieces))[-2:], int(rng.integers(len(pieces)))}):
            env.reset()
            player.enter(piece := pieces[index])
            yield "after another reset", piece, player.play(piece.actions)
    # A recovery can begin at an episode's very end, and so outlast it.
    longest = max(horizon, min(episode_limit(env) or 0, 2000))
    calm = [piece for pieces in episodes for piece in pieces[:-1]]
    for _ in range(2 if calm else 0):
        env.reset()
        for age in range(0, longest + session.system.recovery_limit, _PIECE):
            player.enter(piece := calm[rng.integers(len(calm))])
            yield f"{age} steps after a reset", piece, (again := player.play(piece.actions))
            if again.ending:
                break


def _difference(first: Piece, again: Piece, allowed: np.ndarray) -> str:
    shared = min(len(first.states), len(again.states)) - bool(first.ending or again.ending)
    if fault := worst_entry(again.states[:shared], first.states[:shared], allowed):
        return fault
    # Attributes may replay, and yet be only the bookkeeping of an engine that holds the real state.
    if len(first.seen) and worst_entry(again.seen[: shared or 1], first.seen[: shared or 1]):
        return "the observation differs"
    # An env may keep a time limit of its own, which no label rests on.
    same = (first.ending, len(first.states)) == (again.ending, len(again.states))
    if same or "the end" in (first.ending, again.ending):
        return ""
    return f"{first.ending or again.ending} comes at another step, or not at all"
