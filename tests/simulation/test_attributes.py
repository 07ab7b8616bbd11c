from collections import deque

import gymnasium as gym
import numpy as np
import pytest
from support import Rail, hazards, rail_system

import safe_shield as ss
from safe_shield.access import observed_state
from safe_shield.found import counts_cost
from safe_shield.simulation.checks import check_plant


class Cart(gym.Env):
    """A plain env, whose state is scattered among settings, counters and a log."""

    action_space, observation_space = gym.spaces.Box(-1, 1, (1,)), gym.spaces.Box(-9, 9, (2,))

    def __init__(self):
        self.mass, self.episodes, self.log, self.name = 1.0, 0, [], "cart"

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x, self.v, self.t, self.episodes = (
            0,
            self.np_random.uniform(-0.1, 0.1),
            0,
            self.episodes + 1,
        )
        self.lane, self.queue = int(self.np_random.integers(1, 4)), deque([0.0, 0.0], maxlen=2)
        return self.seen(), {}

    def seen(self):
        return np.float32([self.x, self.v])

    def step(self, action):
        self.v += 0.1 * self.queue[0] / self.mass
        self.queue.append(float(np.clip(action[0], -1, 1)))
        self.x, self.t = self.x + 0.1 * self.v, self.t + 1
        self.log.append(self.x)
        return self.seen(), 1.0, bool(abs(self.x) > 0.5 * self.lane), self.t >= 100, {}


def found(make_env, **parts):
    return check_plant(ss.System(make_env, **parts), 100)


def test_the_state_is_what_changes_without_the_counters():
    system, notes = found(Cart)
    assert notes == ["The state is these attributes of the env: lane (0), queue (1 to 2), v (3), x (4)."]
    (env := Cart()).reset(seed=0)
    system.set_state(env, state := np.array([2, 0.25, -0.5, 0.125, 0.75]))
    assert (env.lane, env.queue, env.x) == (2, deque([0.25, -0.5]), 0.75) and type(env.lane) is int
    assert env.queue.maxlen == 2 and np.array_equal(system.read_state(env), state)


class Engined(Cart):
    """Its attributes replay, but what it shows is held by an object."""

    def reset(self, **keywords):
        self.engine = {"odometer": 0.0}
        return super().reset(**keywords)

    def seen(self):
        self.engine["odometer"] += abs(self.v)
        return np.float32([self.x, self.engine["odometer"]])


@pytest.mark.parametrize(
    ("make_env", "parts"),
    [(Engined, {}), (Cart, {"failed": lambda seen: abs(seen[0]) > 0.4}), (Cart, {"set_state": None})],
)
def test_the_observation_stays_the_state_where_attributes_fail_or_the_user_counts_on_it(make_env, parts):
    system, _ = found(make_env, **parts)
    assert system.get_state is observed_state and system.set_state is None


def test_a_file_keeps_the_attributes_and_the_cost(fitted_hazards, tmp_path):
    fitted_hazards.save(tmp_path / "a.shield")
    system = ss.Shield.load(tmp_path / "a.shield", ss.System(hazards)).system
    assert (
        system.get_state == fitted_hazards.system.get_state and system.set_state and counts_cost(system)
    )
    assert "goal (0 to 1), hazards (2 to 9), position (10 to 11)" in str(fitted_hazards.report)


def test_a_real_env_without_those_attributes_is_told_so(fitted_hazards):
    with pytest.raises(ss.BadSystemError, match=r"attributes goal .* no attribute 'goal'"):
        ss.SafetySupervisorWrapper(Cart(), fitted_hazards).reset()


class Costly(Cart):
    def __init__(self, cost):
        super().__init__()
        self.cost = cost

    def step(self, action):
        return *super().step(action)[:4], {"cost": self.cost(self, action)}


def test_a_cost_is_a_failure_only_if_it_starts_at_zero_and_the_user_gave_no_test():
    def speeding():
        return Costly(lambda env, _: float(abs(env.v) > 0.5))

    test = found(speeding)[0].failed_step
    assert (
        test(0.0, False, {"cost": 0.1}) and test(0.0, True, {"cost": 0.0}) and not test(0.0, False, {})
    )
    assert not counts_cost(found(lambda: Costly(lambda _, action: float(action[0] ** 2)))[0])
    assert not counts_cost(found(speeding, failed_step=lambda _, terminated, __: terminated)[0])


def test_a_step_of_cost_counts_once_and_ends_nothing(fitted_hazards):
    env = ss.SafetySupervisorWrapper(hazards(), shield := fitted_hazards.copy(), correct=True)
    env.reset(seed=0)
    step = env.unwrapped.step
    env.unwrapped.step = lambda action: (*step(action)[:4], {"cost": 2.0})
    env.reset(seed=0)
    steps = [env.step(np.zeros(2, np.float32)) for _ in range(3)]
    assert [(each[2], each[4]["cost"]) for each in steps] == [(False, 2.0)] * 3
    assert env.crash_count == shield.feedback.counts["agent_crashes"] == 1


def test_check_system_finds_the_context_and_trusts_the_look_ahead():
    check = ss.check_system(ss.System(hazards))
    assert check.look_ahead and "context: goal[0], goal[1], hazards[0, 0]," in str(check)
    assert str(check).endswith("hazards[3, 1].")


class Shaken(Rail):
    def step(self, action):
        self.cart[1] += self.np_random.normal(0, 0.4)
        return super().step(action)


def test_check_system_says_why_the_look_ahead_cannot_be_trusted():
    assert "cannot be set" in ss.check_system(rail_system(set_state=None)).why_not
    with pytest.warns(ss.ShieldWarning, match="can never be trusted, since the simulator's own noise"):
        assert not ss.check_system(rail_system(make_env=Shaken, controller=None)).look_ahead


def test_names_in_another_order_than_the_attributes_are_refused():
    system = check_plant(ss.System(hazards), 50)[0]
    names = system.entry_names(14)
    ss.check_system(ss.System(hazards, state_names=[f"{name} (m)" for name in names]))
    with pytest.raises(ss.BadSystemError, match=r"in goal\[0\]'s place; the order is"):
        ss.check_system(ss.System(hazards, state_names=[f"{name} (m)" for name in names[::-1]]))


def test_a_function_of_the_state_is_named_as_the_reason_to_read_the_observation():
    _, notes = check_plant(ss.System(Cart, failed=lambda x: abs(x[0]) > 1), 50)
    assert any("Your functions of the state therefore get the observation" in each for each in notes)
