import dataclasses
import os
import signal
import warnings

import pytest
from hypothesis import Phase, settings
from support import (
    DOCK,
    MAP_ONLY,
    TINY,
    TINY_PAPER,
    dock_system,
    docker,
    explore,
    hazards,
    perturbed,
    rail_system,
    shielded_rail,
)

import safe_shield as ss
from safe_shield.backup import search
from safe_shield.envs import quadcopter_system

# No shrinking: an example can cost seconds, and a failure would hold the run up for minutes.
settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, phases=[Phase.explicit, Phase.generate]
)
settings.load_profile("seeded")
if "PYTEST_XDIST_WORKER" in os.environ:  # Each worker has one core. A test that wants two asks for them.
    os.environ["LOKY_MAX_CPU_COUNT"] = "1"


@pytest.fixture(scope="session", autouse=True)
def ctrl_c_interrupts():
    """A shell starts its background jobs with SIGINT ignored."""
    signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(scope="session")
def system():
    return quadcopter_system()


@pytest.fixture(scope="session")
def fitted(system):
    sizes = {"episodes": 9000, "landmarks": 400, "training_steps": 1500, "candidates": 1}
    return ss.fit_shield(system, seed=7, **sizes | MAP_ONLY)


@pytest.fixture(scope="session")
def fitted_paper(system):
    return ss.fit_shield(
        system, preset="paper", seed=7, states=3000, cells=24, iterations=300, training_steps=1500
    )


@pytest.fixture(scope="session")
def fitted_3d(system):
    return ss.fit_shield(system, dimensions=3, cells=8, **TINY)


@pytest.fixture(scope="session")
def fitted_paper_3d(system):
    return ss.fit_shield(system, dimensions=3, cells=8, **TINY_PAPER)


@pytest.fixture(scope="session")
def fitted_rail():
    return ss.fit_shield(rail_system(), seed=7, **TINY | {"episodes": 1500, "training_steps": 600})


@pytest.fixture(scope="session")
def taught(fitted):
    """A shield whose twin has identified the perturbed quadcopter, and revised its map."""
    shield = fitted.copy()
    explore(ss.SafetySupervisorWrapper(perturbed(), shield), 8)
    assert shield.twin.trusted and shield.revision is not None
    return shield


@pytest.fixture(scope="session")
def taught_rail(fitted_rail):
    """A shield whose twin knows the nominal rail exactly, and has revised its map."""
    shield = fitted_rail.copy()
    explore(shielded_rail(shield), 12)
    assert shield.twin.trusted and shield.revision is not None
    return shield


@pytest.fixture
def learned_rail(taught_rail):
    return taught_rail.copy()


@pytest.fixture
def learned(taught):
    return taught.copy()


@pytest.fixture
def shield(fitted):
    """A copy whose twin revises the map on few episodes. A test of its quality copies `fitted`."""
    shield = fitted.copy()
    shield.learner.fitted_episodes = 1000
    shield.report = dataclasses.replace(shield.report, simulated_episodes=1000)  # A file goes by this.
    return shield


@pytest.fixture
def short_search(monkeypatch):
    """For a test that needs a backup to be searched for, and not a good one."""
    monkeypatch.setattr(search, "_POPULATION", 8)
    monkeypatch.setattr(search, "_PLACES", 1)
    monkeypatch.setattr(search, "_LONG_STEPS", 150)


@pytest.fixture
def paper(fitted_paper):
    return fitted_paper.copy()


@pytest.fixture
def rail(fitted_rail):
    return fitted_rail.copy()


@pytest.fixture(scope="session")
def around_docker():
    return ss.fit_shield(dock_system(), agent=docker, seed=7, **DOCK | {"episodes": 1500})


@pytest.fixture(scope="session")
def blind_to_docker():
    return ss.fit_shield(dock_system(), seed=7, **DOCK | {"episodes": 1500})


@pytest.fixture(scope="session")
def fitted_hazards():
    with warnings.catch_warnings(action="ignore", category=ss.ShieldWarning):  # Its map is of no use.
        return ss.fit_shield(ss.System(hazards), size=0.1, **TINY | {"episodes": 300, "horizon": 60})
