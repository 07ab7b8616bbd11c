"""What a shield has learned, from an agent's runs or from real crashes, stays learned."""

import gymnasium as gym
import numpy as np
import pytest
from support import TINY, Rail, explore, listening, rail_system, shielded_rail

import safe_shield as ss
from safe_shield.backup.features import find_features
from safe_shield.core.crash_watch import CrashWatch
from safe_shield.core.feedback import Event
from safe_shield.policies.policy import as_policy
from safe_shield.simulation.plants import open_session


class Lane(gym.Env):
    """A cart that also drives forward, past a post on the right from 10 m to 11 m."""

    action_space = gym.spaces.Box(-1, 1, (2,))
    observation_space = gym.spaces.Box(-99, 99, (3,), np.float64)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state = np.append(self.np_random.uniform(-0.05, 0.05, 2), 0)
        return self.state.copy(), {}

    def step(self, action):
        (place, speed, way), (push, drive) = self.state.tolist(), action.tolist()
        speed += 0.1 * push
        self.state = np.array([place := place + 0.1 * speed, speed, way := way + 0.1 * drive])
        return self.state.copy(), drive, abs(place) > 1 or (10 < way < 11 and place > 0.3), False, {}


def lane():
    return gym.wrappers.TimeLimit(Lane(), 140)


LANE = ss.System(
    lane,
    lambda x: np.array([-4 * x[0] - 6 * x[1], 0]),
    lambda x: abs(x[0]) < 0.25 and abs(x[1]) < 0.3,
    recovery_limit=100,
)


def keeping_to(side):
    return lambda seen: np.clip([3 * (side - seen[0]) - 3 * seen[1], 1], -1, 1).astype("f4")


def drive(shield, agent, episodes=6, **keywords):
    """Return the crashes, and the fewest steps of an episode."""
    env, lengths = ss.SafetySupervisorWrapper(lane(), shield, **keywords), []
    for seed in range(episodes):
        step, steps = env.reset(seed=seed), 0
        while not any(step[2:4]):
            step, steps = env.step(agent(step[0])), steps + 1
        lengths.append(steps)
    return env.crash_count, min(lengths)


@pytest.mark.parametrize(("side", "kept"), [(None, False), (0.5, True), (0.1, True)])
def test_a_feature_stays_if_it_matters_on_or_beside_the_agents_way(side, kept):
    with open_session(LANE, lane, 0) as session:
        features, _ = find_features(session, 60, 10**6, side and as_policy(keeping_to(side)))
    assert (features is None) == kept


@pytest.mark.parametrize(("side", "fewest"), [(-0.2, 125), (0.5, 70)])
def test_a_revision_and_an_expansion_know_where_the_agent_may_go_and_where_it_crashes(
    tmp_path, side, fewest
):
    agent, sizes = keeping_to(side), {"episodes": 1000, "training_steps": 600, "horizon": 60}
    with listening():
        ss.fit_shield(LANE, agent=agent, resumed_starts=False, **TINY | sizes).save(tmp_path / "file")
    shield = ss.Shield.load(tmp_path / "file", LANE)
    explore(
        ss.SafetySupervisorWrapper(lane(), shield), 6
    )  # The twin sees none of the agent's own steps.
    crashes, steps = drive(shield, agent, adapt=False)
    assert shield.revision is not None and crashes == 0 and steps >= fewest
    grown = []
    with pytest.MonkeyPatch.context() as patch:  # Take it, even if it is no larger.
        patch.setattr(ss.shield.Expansion, "taken", property(lambda self: grown.append(self) or True))
        shield.expand(n_jobs=1)
    crashes, steps = drive(shield, agent, adapt=False)
    assert shield.expansions == 1 and crashes == 0 and steps >= fewest


def test_a_failure_moves_the_map_at_once_but_not_the_papers(rail, paper):
    for shield, moves in ((rail, True), (paper, False)):
        state = shield.landmarks.states[shield.safety(shield.landmarks.states).argmax()]
        before = shield.safety(state)
        shield.add_recoveries([state], [False])
        assert (shield.safety(state) < before) == moves and shield.updates == 0


class Narrowed(Rail):
    def step(self, action):
        observation, reward, _, *rest = super().step(action)
        return observation, reward, bool(abs(self.cart[0]) > 0.55), *rest


@pytest.mark.parametrize("keywords", [{}, {"look_ahead": True}, {"adapt": False}])
def test_a_danger_that_the_simulator_lacks_is_announced_once_and_kept_away_from(learned_rail, keywords):
    with listening() as said:
        explore(env := shielded_rail(learned_rail, Narrowed(), **keywords), 60)
    assert sum("far more often" in each for each in said) == 1
    assert env.crash_count >= 3 and (env.crash_count <= 8 or not env.adapt)


def test_the_alarm_is_saved_and_goes_with_the_twin(learned_rail, fitted_rail, tmp_path):
    with pytest.warns(ss.ShieldWarning, match="far more often"):
        learned_rail.add_recoveries([[0.6, 0.8]] * 5, [False] * 5, lead_ups=[np.zeros((1, 2))] * 5)
    learned_rail.save(tmp_path / "file")
    loaded = ss.Shield.load(tmp_path / "file", rail_system())
    assert loaded.rules.levels == learned_rail.rules.levels and loaded.rules.levels.overruled
    loaded.reset_twin()
    assert loaded.rules.levels == fitted_rail.rules.levels


@pytest.mark.parametrize(("rate", "alarms"), [(0.005, range(1)), (0.1, range(1, 99))])
def test_a_plant_at_the_bound_raises_no_alarm_and_one_far_above_does(rate, alarms):
    watch, state = CrashWatch(), np.zeros((1, 2))
    for crashed in np.random.default_rng(0).random(3000) < rate:
        watch.hear(Event(state, outcome=int(crashed)), 0.005)
        watch.hear(Event(ends_episode=True), 0.005)
    assert watch.alarms in alarms


@pytest.mark.parametrize(("lead_up", "announced"), [([], False), ([[0.0, 0.0]], True)])
def test_recorded_failures_count_against_the_shield_only_if_it_let_them_come(rail, lead_up, announced):
    with listening() as said:
        rail.add_recoveries(
            [[0.9, 1.5]] * 6, [False] * 6, lead_ups=[np.reshape(lead_up * 30, (-1, 2))] * 6
        )
    assert any("far more often" in each for each in said) == announced
