"""A learned backup, where it loses an agent's states."""

import dataclasses

import gymnasium as gym
import numpy as np
import pytest
from support import DOCK, PUSH, Dock, Rail, dock_system, docker, listening

import safe_shield as ss
from safe_shield.backup.drills import Scales
from safe_shield.backup.imitation import Examples, imitate
from safe_shield.backup.improving import Improving
from safe_shield.backup.starts import agent_starts
from safe_shield.fitting import expanding
from safe_shield.found import FoundController
from safe_shield.policies.policy import as_policy
from safe_shield.simulation.plants import Plants

LIMITS, BOUNDS = np.float32([[-1], [1]]), np.array([[-20.0, -20.0], [20.0, 20.0]])


class Ditch(Dock):
    """To brake between 0.5 and 1.5 is a crash, so there a backup must go on as the agent would."""

    def step(self, action):
        fell = bool(0.5 < self.cart[0] < 1.5 and action[0] < -0.1)
        observation, reward, terminated, truncated, info = super().step(action)
        return observation, reward, terminated or fell, truncated, info


def taught(actions_of, space, rng):
    """Return a network that has learned a function of the rail's states."""
    states, size = rng.uniform([-0.5, -0.5], [6, 2], (3000, 2)), gym.spaces.flatdim(space)
    hidden = (rng.normal(0, 0.3, (3, 96)), rng.normal(0, 0.1, (97, 96)))
    limits = LIMITS if size == 1 else np.array([space.start])
    blank = FoundController(np.zeros((96, size)), np.zeros(size), limits, BOUNDS, None, hidden)
    examples, system = [Examples(states, actions_of(states), 1.0)], dock_system()
    return imitate(system, blank, examples, Scales.of(system, states), space, 500, rng)


def test_discrete_actions_can_be_imitated():
    space = gym.spaces.Discrete(3, start=4)
    backup = taught(lambda x: 4 + np.digitize(x[:, 0], [2, 4]), space, np.random.default_rng(0))
    assert [backup(np.array([place, 0.5])) for place in (1, 3, 5)] == [4, 5, 6]


@pytest.mark.parametrize("seed", [0, 1])
def test_it_learns_from_the_agent_to_go_on_where_it_cannot_stop(rail, seed):
    brake = taught(lambda x: -4 * x[:, 1:], Rail().action_space, np.random.default_rng(seed))
    system = dock_system(
        make_env=lambda: gym.wrappers.TimeLimit(Ditch(), 60),
        controller=brake,
        recovered=lambda x: abs(x[1]) < 0.15,
    )
    plants, agent = Plants(system, [system.make_env], seed, 1), as_policy(lambda _: 0.3 * PUSH)
    usual, held_out = (agent_starts(plants, agent, [0.0] * 5, 0) for _ in range(2))
    settings = rail.settings.replace(episodes=1000, backup_steps=1)  # PPO only warms its critic up.
    trained = Improving(plants, agent, usual, settings, 1.0, seed, lambda _: None).run()
    before = held_out.share_saved(plants)
    plants.system = dataclasses.replace(system, controller=trained.controller)
    assert before < 0.8 and held_out.share_saved(plants) > 0.93


def test_a_fit_improves_its_network_and_expands_along_the_same_agent(short_search, monkeypatch):
    with listening():
        system = dock_system(controller=None, recovered=lambda x: abs(x[1]) < 0.3)
        shield = ss.fit_shield(system, agent=docker, backup="learned", backup_steps=900_000, **DOCK)
    assert "Where it lost the agent's states" in str(shield.report)

    def interrupt(self):
        raise KeyboardInterrupt(self.policy(None))

    monkeypatch.setattr(expanding.Expanding, "run", interrupt)
    shield.adaptation.recent.append(np.zeros((2, 2)))
    with pytest.raises(KeyboardInterrupt) as caught:
        shield.copy().expand()
    assert caught.value.args == (docker,)
