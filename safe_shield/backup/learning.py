"""Training a small network as a backup, with Stable-Baselines3's PPO. What comes out is only arrays."""

import contextlib
import dataclasses
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from stable_baselines3 import PPO
from stable_baselines3.common.logger import Logger

from safe_shield.backup.actors import as_data, outputs_of, take_over
from safe_shield.backup.drills import Drills, Scales
from safe_shield.backup.starts import Starts
from safe_shield.cuts import note_cut
from safe_shield.found import FoundController
from safe_shield.simulation.plants import Plants, open_session
from safe_shield.simulation.simulator import stepped_simulator
from safe_shield.threads import one_thread

_ENVS, _ROLLOUT, _WIDTHS = 32, 128, [96, 96]
# The learning rate and the logarithm of the actions' noise: from scratch, and for a trained backup.
_FRESH, _FURTHER = (1e-3, -0.7), (4e-4, -1.4)
# What a fall costs in further training. A trained backup falls late, which discounting all but hides.
_LATE_FALL = 6.0
_VALUE = 3.0  # About what its return is, from a state that it saves.
RENEWALS = (0.35, 0.65)  # Shares of the training.
_WARM_UP = 0.08  # Share of further training in which only the critic learns, since it starts anew.
_PULL = 0.2  # Weight of the squared change of its actions, where an earlier backup succeeded.


class Trained(NamedTuple):
    """A backup, and the steps that it was trained for."""

    controller: FoundController
    steps: int


def _actor(model: PPO) -> list[Any]:
    return [*list(model.policy.mlp_extractor.policy_net)[::2], model.policy.action_net]


def _hold_to_its_ways(model: PPO, observations: np.ndarray, rng: np.random.Generator) -> None:
    """Add to each update a pull toward what the actor does now, in these observations.

    From a lost state it pays to run on and fall late. Unchecked, that habit spreads to the others.
    """
    actor, inputs = _actor(model), torch.from_numpy(observations)
    outputs = outputs_of(actor, inputs).detach()

    def pull(*_: Any) -> None:
        rows = torch.from_numpy(rng.integers(len(inputs), size=256))
        change = outputs_of(actor, inputs[rows]) - outputs[rows]
        if (loss := _PULL * change.square().sum(1).mean()).requires_grad:
            loss.backward()

    model.policy.optimizer.register_step_pre_hook(pull)


def train_backup(
    plants: Plants,
    starts: Starts,
    steps: int,
    seconds: float,
    seed: int,
    progress: Callable[[float], None],
    earlier: FoundController | None = None,
    rescued: np.ndarray | None = None,
    renew: Callable[[FoundController], Starts] | None = None,
) -> Trained:
    """Train for `steps`, or `seconds` if those end first, from scratch or from an `earlier` network.

    Args:
        rescued: (n, state size) states along the earlier one's successes, where it should stay as it is.
        renew: Is shown the backup at each of `RENEWALS`, and returns new starts. Its time is its own.
    """
    system, began, done = dataclasses.replace(plants.system, simulator=None), time.perf_counter(), 0.0
    scales = Scales.of(system, starts.states)
    rate, noise = _FURTHER if earlier else _FRESH
    homes = [index % len(plants.makers) for index in range(_ENVS)]
    with contextlib.ExitStack() as stack:
        # The sessions keep numpy's and Python's generators from the seed that PPO sets.
        sessions = [
            stack.enter_context(open_session(system, plants.makers[home], (seed, index)))
            for index, home in enumerate(homes)
        ]
        for guard in (torch.random.fork_rng(devices=[]), torch.enable_grad(), one_thread()):
            stack.enter_context(guard)
        simulators = [stepped_simulator(each.system, each.env) for each in sessions]
        space = simulators[0].plant.action_space
        fall = _LATE_FALL if earlier else 0.0
        drills = Drills(simulators, homes, starts, scales, np.random.default_rng(seed), fall)
        model = PPO(
            "MlpPolicy",
            drills,
            learning_rate=lambda _: rate * min(2 * (1 - done), 1),
            n_steps=_ROLLOUT,
            batch_size=512,
            n_epochs=8,
            policy_kwargs={"net_arch": _WIDTHS, "log_std_init": noise},
            seed=seed % 2**32,
            device="cpu",
        )
        model.set_logger(Logger(None, []))
        if earlier:
            take_over(_actor(model), earlier, scales, space)
            model.policy.value_net.bias.data.fill_(_VALUE)
            if rescued is not None and len(rescued):
                seen = scales.observed(system.features_of(rescued))
                _hold_to_its_ways(model, seen, np.random.default_rng(seed))
        renewals = list(RENEWALS)
        while done < 1:
            progress(done)
            if renew and renewals and done >= renewals[0]:
                paused, renewals = time.perf_counter(), renewals[1:]
                drills.start_from(renew(as_data(_actor(model), scales, space, system.features)))
                began += time.perf_counter() - paused
            for layer in _actor(model):
                layer.requires_grad_(not earlier or done >= _WARM_UP)
            model.learn(_ENVS * _ROLLOUT, reset_num_timesteps=False)
            # The clock has a say only once it is well ahead, so that a seed gives one backup.
            done = max(
                model.num_timesteps / max(steps, 1), 2 * (time.perf_counter() - began) / seconds - 1
            )
        progress(1.0)
        controller = as_data(_actor(model), scales, space, system.features)
    if model.num_timesteps < steps:
        note_cut("backup_budget", f"ended a training at {model.num_timesteps:,} of {steps:,} steps")
    return Trained(controller, model.num_timesteps)
