import itertools
import threading
import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import DOOMED, HOVER, PUSH, ROLL, Rail, perturbed, rebound, run_episode

import safe_shield as ss

CALM, CLOSED, LOST = np.zeros(2), np.array([0.6, 0.8]), np.array([1.5, 0.0])


def drive(supervisor, env, action, steps):
    """Run a loop of one's own on a quadcopter, and return the decisions."""
    env.reset(seed=0)
    supervisor.reset()
    decisions = []
    for _ in range(steps):
        decisions.append(decision := supervisor.decide(env.unwrapped.state, action))
        (env.unwrapped if decision.backup else env).step(decision.action)
    return decisions


def test_a_loop_of_ones_own_decides_as_the_wrapper_does(shield):
    # Only the wrapper knows before the first hand-over that the episode will resume.
    shield.fitted.levels = shield.fitted.levels._replace(threshold=shield.resume_threshold)
    shield.publish()
    steps = run_episode(
        ss.SafetySupervisorWrapper(perturbed(), shield, adapt=False, after_recovery="resume"), ROLL
    )
    expected = [who for *_, info in steps[:60] for who in [False] + [True] * info["recovery_steps"]]
    decisions = drive(ss.Supervisor(shield, adapt=False), perturbed(), ROLL, len(expected))
    assert [decision.backup for decision in decisions] == expected and any(expected)
    for before, now in itertools.pairwise(decisions):
        assert now.recovery == ("recovered" if before.backup and not now.backup else "")
        assert now.backup or now.action is ROLL


@given(st.lists(st.sampled_from([CALM, CLOSED, LOST, np.full(2, np.nan)]), max_size=30), st.booleans())
def test_the_agent_acts_only_in_open_states_and_never_after_a_crash(fitted_rail, states, broken):
    shield = rebound(fitted_rail, failed=lambda x: abs(x[0]) > 1)
    supervisor, crashed = ss.Supervisor(shield, adapt=False), False
    supervisor.decide(CALM, PUSH)
    for state in states:
        with warnings.catch_warnings(action="ignore", category=ss.ShieldWarning):
            decision = supervisor.decide(state, PUSH * (np.nan if broken else 1))
        crashed |= state is LOST
        assert decision.safety == shield.safety(state) and np.isfinite(decision.action).all()
        assert decision.backup or (state is CALM and not crashed and not broken)
    assert supervisor.crash_count == crashed


@pytest.mark.parametrize(("stuck", "outcome"), [(LOST, "crashed"), (CLOSED, "timeout")])
def test_after_a_crash_or_a_timeout_the_backup_keeps_control_until_reset(rail, stuck, outcome):
    shield = rebound(rail, failed=lambda x: abs(x[0]) > 1)
    supervisor = ss.Supervisor(shield)
    decisions = [supervisor.decide(state, PUSH) for state in [CLOSED] + [stuck] * 100 + [CALM] * 9]
    assert all(each.backup for each in decisions) and [d.recovery for d in decisions if d.recovery] == [
        outcome
    ]
    supervisor.reset()
    supervisor.wait()
    assert not supervisor.decide(CALM, PUSH).backup
    assert (
        len(shield.feedback),
        shield.feedback.counts[outcome],
        shield.feedback.counts["episodes"],
    ) == (1, 1, 1)


def test_the_phases_follow_their_table(rail):
    shield = rebound(rail, failed=lambda x: abs(x[0]) > 1, recovered=lambda x: x[0] < 0.7)
    supervisor, phases = ss.Supervisor(shield, adapt=False), []
    for state in [CALM, *[CLOSED] * 102, CALM, LOST, CALM]:
        phases.append(supervisor.phase.name)
        supervisor.decide(state, PUSH)
    order = [name for name, _ in itertools.groupby(phases)]
    assert order == ["STARTING", "AGENT", "RECOVERING", "HOLDING", "AGENT", "LOST"]


def test_a_crash_that_the_state_does_not_show_can_be_told(rail):
    supervisor = ss.Supervisor(rail)
    supervisor.decide(CALM, PUSH)
    assert supervisor.decide(CALM, PUSH, crashed=True).backup and supervisor.crash_count == 1


class Busy:
    """A lock that another thread holds. It notes each time that this one would have waited for it."""

    def __init__(self, lock):
        self.lock, self.waits, self.owner, self.free = (
            lock,
            0,
            threading.current_thread(),
            threading.Event(),
        )

    def acquire(self, blocking=True, timeout=-1):
        if threading.current_thread() is not self.owner:
            self.free.wait()
        elif not self.free.is_set():
            self.waits += blocking
            if not blocking:
                return False
        return self.lock.acquire(blocking, timeout)

    def release(self, *_):
        self.lock.release()

    __enter__, __exit__ = acquire, release


def test_no_decision_waits_for_a_busy_shield_and_nothing_is_lost(rail):
    rail.update_every, supervisor = 1, ss.Supervisor(rail)
    supervisor.wait()
    locks = rail.lock, rail._learning = Busy(rail.lock), Busy(rail._learning)
    outcomes = [supervisor.decide(x, PUSH).recovery for x in [CLOSED, *[CALM] * 3] * 5]
    supervisor.reset()
    assert (
        outcomes.count("recovered") == 5 and rail.updates == 0 and not any(each.waits for each in locks)
    )
    for each in locks:
        each.free.set()
    supervisor.wait()
    assert len(rail.feedback) == 5 and rail.updates >= 1


def test_the_twin_learns_in_the_background_from_the_agents_own_units(shield):
    supervisor = ss.Supervisor(shield, look_ahead=True)
    for roll in (1, -2, 3):
        drive(supervisor, perturbed(), roll * ROLL + 0.1 * np.roll(ROLL, 1), 300)
        supervisor.wait()
    assert shield.twin.parameters == pytest.approx({"mass": 0.8, "max_lift": 145}, rel=1e-3)
    granted = [d for d in drive(supervisor, perturbed(), ROLL, 200) if not d.backup]
    assert min(each.safety for each in granted) <= shield.threshold and not supervisor.crash_count


def test_a_new_threshold_or_map_holds_from_the_very_next_step(rail):
    for change in (
        lambda env: setattr(env.shield, "threshold", env.shield.safety(env.unwrapped.cart)),
        lambda env: setattr(
            env.shield, "decisions", rail.decisions._replace(table=0 * rail.decisions.table)
        ),
        lambda env: env.unwrapped.cart.__setitem__(slice(None), CLOSED),
    ):
        env = ss.SafetySupervisorWrapper(Rail(), rail.copy())
        env.reset(options={"state": (0.3, 0.3)})
        assert not env.step(0 * PUSH)[4]["intervened"]
        change(env)
        assert env.step(PUSH)[4]["vetoed"]


def test_misuse_is_named(shield, paper):
    with pytest.raises(ValueError, match="observation"):
        ss.Supervisor(shield).decide(np.zeros(16), ROLL)
    with pytest.raises(ValueError, match="paper's preset has none"):
        ss.Supervisor(paper, look_ahead=True)
    with pytest.warns(ss.ShieldWarning, match="no effect"):
        supervisor = ss.Supervisor(shield, adapt=False, look_ahead=True)
    assert not supervisor.decide(HOVER, ROLL).backup and supervisor.decide(DOOMED, ROLL).backup
