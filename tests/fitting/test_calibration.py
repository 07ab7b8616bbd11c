import numpy as np
import pytest
from scipy.stats import binomtest
from support import TINY, Rail, rail_system

import safe_shield as ss
from safe_shield.evaluation.exploration import ExplorationBenchmark
from safe_shield.map.thresholds import loosest_threshold
from safe_shield.simulation.episodes import Episodes
from safe_shield.simulation.explorer import draw_actions
from safe_shield.simulation.rollout import NEVER


def test_the_threshold_is_the_lowest_that_stops_enough_episodes_in_time():
    safety = np.array([[0.9, 0.7, 0.1], [0.9, 0.4, 0.1], [0.9, 0.3, 0.2], [0.9, 0.9, 0.9]]).ravel()
    episodes = Episodes(np.zeros((12, 1)), np.full(4, 3), np.array([2, 2, 2, NEVER]), np.zeros(4))
    assert [loosest_threshold(episodes, safety, allowed) for allowed in (0, 1)] == [0.7, 0.4]


def test_the_report_has_the_exact_bound(shield):
    report = shield.report
    exact = binomtest(report.crashes, report.episodes, alternative="less").proportion_ci().high
    assert report.upper_bound == pytest.approx(exact)
    assert report.met and report.upper_bound <= report.max_crash_rate < 0.0025
    assert report.threshold == shield.threshold and report.margin in shield.settings.data.margins


def test_a_looser_rate_buys_freedom_and_holds_on_new_episodes():
    system = rail_system(variants=[rail_system().make_env])
    strict, loose = (
        ss.fit_shield(system, max_crash_rate=rate, reserve=0, **TINY | {"episodes": 1500})
        for rate in (0.01, 0.15)
    )
    assert loose.report.freedom > strict.report.freedom and loose.report.crashes > 0
    bench = ExplorationBenchmark(system, system.make_env, draw_actions, episodes=400, seed=77)
    assert 0.05 < bench.run(loose, adapt=False).crash_rate <= 0.17


def test_a_rate_that_the_episodes_cannot_show_is_refused_at_once():
    with pytest.raises(ValueError, match="Raise episodes"):
        ss.fit_shield(rail_system(), max_crash_rate=1e-4, **TINY)


class SometimesDoomed(Rail):
    def reset(self, *, seed=None, options=None):
        result = super().reset(seed=seed)
        if self.np_random.random() < 0.1:
            self.cart[:] = 0.9, 2.0
        return result


@pytest.mark.filterwarnings("ignore:the shield stops")
def test_a_rate_that_no_threshold_meets_is_explained():
    with pytest.warns(ss.ShieldWarning, match="start where the backup already fails"):
        shield = ss.fit_shield(
            rail_system(make_env=SometimesDoomed), max_crash_rate=0.02, horizon=60, **TINY
        )
    assert not shield.report.met and shield.report.upper_bound > 0.02


def test_a_shield_that_stops_every_episode_at_once_warns():
    mapping = ss.CustomMapping(lambda states: states, extent=2.0)

    def far_only(centres):
        return np.where(centres[:, :1] > 1.5, (0.9, 0, 0.1), (0, 0.9, 0.1))

    with pytest.warns(ss.ShieldWarning, match="first step"):
        ss.fit_shield(rail_system(), mapping=mapping, prior=far_only, threshold=0.5, **TINY)
