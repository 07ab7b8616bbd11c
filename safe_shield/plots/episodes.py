"""An agent's episodes under a shield, over a slice of its map."""

from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from matplotlib.figure import Figure

from safe_shield.access import find_layer, layers_of
from safe_shield.errors import require_count
from safe_shield.plots.slices import plot_slice, slice_entries
from safe_shield.policies.policy import as_policy
from safe_shield.simulation.agent_runs import steps_allowed
from safe_shield.wrappers.wrapper import SafetySupervisorWrapper


def plot_episodes(
    env: gym.Env,
    agent: Any,
    entries: Sequence[int | str],
    *,
    episodes: int = 5,
    seed: int = 0,
    ranges: Sequence[Sequence[float]] | None = None,
) -> Figure:
    """Run an agent, and draw its paths and the shield's interventions over two entries of the state.

    Behind them is `plot_slice`, with the other entries at their medians along the paths.

    Args:
        env: With a `SafetySupervisorWrapper` in it. It is really stepped, in that wrapper's mode.
        agent: As for `fit_shield`.
        entries: Along x and along y, by index or by name.
        seed: Of the first episode's reset.
        ranges: (lowest, highest) of each of the two. By default, what the paths cover.
    """
    wrappers = [layer for layer in layers_of(env) if isinstance(layer, SafetySupervisorWrapper)]
    if not wrappers:
        raise ValueError(f"env must have a SafetySupervisorWrapper in it, got {env}")
    require_count("episodes", episodes, 1)
    shield, policy = wrappers[0].shield, as_policy(agent)
    slice_entries(shield, entries)  # A mistake should show before the plant moves.
    plant, paths, interventions = find_layer(env, shield.system.backup_layer), [], []
    for episode in range(episodes):
        observation, _ = env.reset(seed=seed + episode)
        act, path = policy(env), []
        for _ in range(steps_allowed(env)):
            path.append(shield.system.read_state(plant))
            observation, _, terminated, truncated, info = env.step(act(observation))
            if info["intervened"] or info.get("corrected"):
                interventions.append(path[-1])
            if terminated or truncated:
                break
        paths.append(np.array(path))
    held = np.nanmedian(np.concatenate(paths), axis=0)
    return plot_slice(shield, entries, held, ranges=ranges, paths=paths, interventions=interventions)
