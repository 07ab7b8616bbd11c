import gymnasium as gym
import numpy as np

import safe_shield as ss
from safe_shield.backup.search import find_backup
from safe_shield.simulation.plants import Plants


def test_among_hazards_the_backup_brakes_and_is_done_wherever_it_stands_still(fitted_hazards):
    system, far = fitted_hazards.system, np.full(14, 7.0)
    assert "The backup brakes." in fitted_hazards.report.notes
    assert np.allclose(system.controller(np.append(far[:12], [1.0, 0.0])), [-1, 0], atol=0.05)
    assert system.recovered(np.append(far[:12], [0.02, 0])) and not system.recovered(
        np.append(far[:12], [0.5, 0])
    )


class Kettle(gym.Env):
    """Its heat reaches the water late, so no feedback on a rate is as safe as switching it off."""

    action_space, observation_space = gym.spaces.Discrete(3), gym.spaces.Box(-9, 9, (2,), np.float64)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state = self.np_random.uniform(0.4, 0.5, 2)
        return self.state, {}

    def step(self, action):
        plate, water = self.state
        self.state = np.array([plate + 0.3 * ((1, 0, 2)[action] - plate), water + 0.1 * (plate - water)])
        return self.state, 0.0, bool(self.state[1] > 1), False, {}


def test_a_held_extreme_is_found_without_any_search():
    plants = Plants(ss.System(Kettle), [Kettle], 0, 1)
    controller, plain = find_backup(plants, 100, 10**6, 0, lambda _: None, anywhere=True)
    assert plain and {controller(np.array(state)) for state in ([1.9, 0.9], [1.0, 0.95])} == {1}
