"""The user's process is left alone: its generators, collector, signals, controller and files."""

# ruff: noqa: NPY002

import gc
import random
import signal
import socket

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3.common.monitor import Monitor
from support import (
    PUSH,
    TINY,
    Rail,
    explore,
    listening,
    rail_system,
    rebound,
    run_episode,
    shielded_rail,
)

import safe_shield as ss


class Gusty(Rail):
    def step(self, action):
        return super().step(action + np.random.normal(0, 0.01) + random.gauss(0, 0.01))


def draws():
    return np.random.random(), random.random()


def seeded():
    np.random.seed(5)
    random.seed(5)


@pytest.mark.filterwarnings("ignore:look_ahead has no effect")
def test_a_loop_that_never_sleeps_lets_the_background_learn_and_keeps_its_generators(rail):
    shield = rebound(rail, make_env=lambda power=1.0: Rail(power), parameters={"power": (0.3, 1, 3)})
    supervisor, plant, drawn = ss.Supervisor(shield, look_ahead=True), Rail(0.8), []
    seeded()
    while shield.revision is None and len(drawn) < 600_000:  # It takes about 20,000 steps.
        plant.reset(seed=len(drawn))
        supervisor.reset()
        for _ in range(60):
            drawn.append(draws())
            plant.step(supervisor.decide(plant.cart, (2 * drawn[-1][0] - 0.5) * PUSH).action)
    seeded()
    assert shield.revision is not None and drawn == [draws() for _ in drawn]


def test_a_simulator_that_draws_from_them_gets_its_own_in_the_foreground():
    seeded()
    shield = ss.fit_shield(rail_system(make_env=Gusty), revision_budget=0, **TINY)
    explore(shielded_rail(shield, look_ahead=True), 12)
    after = draws()
    seeded()
    assert shield.twin.trusted and after == draws()


def test_a_decision_does_not_touch_the_garbage_collector(rail):
    seen = []
    shield = rebound(rail, features=lambda x: (seen.append(gc.isenabled()), x)[1])
    ss.Supervisor(shield, adapt=False).decide(np.zeros(2), PUSH)
    assert seen and all(seen)


def test_a_held_signal_reaches_its_handler_and_the_wake_up_file_once(rail):
    calls, (reader, writer) = [], socket.socketpair()
    writer.setblocking(False)
    earlier = signal.signal(signal.SIGTERM, lambda *_: calls.append(len(rail.feedback)))
    file = signal.set_wakeup_fd(writer.fileno())
    try:
        hook = lambda step: step.step == 1 and signal.raise_signal(signal.SIGTERM)  # noqa: E731
        run_episode(shielded_rail(rail, on_backup_step=hook), PUSH)
    finally:
        signal.set_wakeup_fd(file)
        signal.signal(signal.SIGTERM, earlier)
    with reader, writer:
        assert calls == [1] and reader.recv(9) == bytes([signal.SIGTERM])


def test_a_handler_that_is_set_during_a_recovery_stays(rail):
    earlier = signal.getsignal(signal.SIGTERM)
    run_episode(shielded_rail(rail, on_backup_step=lambda _: signal.signal(signal.SIGTERM, print)), PUSH)
    assert signal.signal(signal.SIGTERM, earlier) is print


class Counting:
    calls = 0

    def act(self, state):
        self.calls += 1
        return rail_system().controller(state)

    __call__ = act


class Resettable(Counting):
    def reset(self):
        pass


@pytest.mark.parametrize(("kind", "method"), [(Resettable, False), (Counting, False), (Counting, True)])
def test_no_simulation_drives_the_live_controller(kind, method):
    live = kind()
    shield = ss.fit_shield(
        rail_system(controller=live.act if method else live), revision_budget=0, **TINY
    )
    ends = explore(shielded_rail(shield, look_ahead=True), 15)
    assert shield.twin.trusted and live.calls == sum(end[4]["recovery_steps"] for end in ends) > 0


def test_a_controller_with_memory_and_no_reset_is_named():
    last = [0.0]

    def smoothed(state):
        last[0] = 0.2 * last[0] + 0.8 * rail_system().controller(state)
        return last[0]

    with pytest.warns(ss.ShieldWarning, match="no reset method"):
        ss.check_system(rail_system(controller=smoothed))


def test_every_simulator_is_closed_and_few_are_open_at_once(rail):
    unclosed, most = set(), []

    class Tracked(Rail):
        def __init__(self, power=1.0):
            super().__init__(power)
            unclosed.add(self)
            most.append(len(unclosed))

        def close(self):
            unclosed.discard(self)

    shield = rebound(rail, make_env=Tracked, parameters={"power": (0.3, 1, 3)})
    env = shielded_rail(shield, plant := Rail(), look_ahead=True)
    with listening():
        for seed, plant.power in enumerate((0.8, 1.2, 0.7)):
            explore(env, 10, seed)
    env.close()
    assert len(most) > 20 and max(most) <= 8 and not unclosed


@pytest.mark.parametrize(
    ("wrap", "name"),
    [
        (lambda env, folder: Monitor(env, str(folder / "log")), "Monitor writes to .*log.monitor.csv"),
        (lambda env, folder: gym.wrappers.RenderCollection(env), "RenderCollection renders"),
    ],
)
def test_a_make_env_that_logs_or_renders_is_named(tmp_path, wrap, name):
    class Drawn(Rail):
        render_mode, metadata = "rgb_array", {"render_modes": ["rgb_array"]}

        def render(self):
            return None

    with pytest.warns(ss.ShieldWarning, match=name):
        ss.check_system(rail_system(make_env=lambda: wrap(Drawn(), tmp_path)))
    with listening() as said:
        ss.check_system(rail_system(make_env=lambda: Monitor(Drawn())))
    assert not said
