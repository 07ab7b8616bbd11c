"""A fit's sizes, in counts. They follow from its settings alone, so one seed gives one shield."""

import math
from dataclasses import dataclass

from safe_shield.settings import Settings
from safe_shield.system import System

# Most episodes and most simulator steps of a map, with a batched simulator and without.
FULL_SIZE = {True: (27_000, 40e6), False: (16_000, 3e6)}
_REPLAY_ALLOWANCE = 1.5  # More steps, where some only lead back to a state.
_GENERATIONS, _FEWEST_GENERATIONS = 48, 5
_SCOUT_STEPS, _TRIAL_EPISODES = 200_000, 60
_SET_UP = 7  # A search's first guesses and its last round cost as much as so many generations.


@dataclass(frozen=True)
class Plan:
    """How much a fit simulates.

    Attributes:
        size: The share of the usual plan. Pass it as `size` to repeat the fit on any machine.
        map_steps: About the most simulator steps for the map's episodes, unless `episodes` is given.
        generations: Of each search for a backup. With none, the search fits linear models instead.
        backup_steps: For training a backup, if that is called for.
        scout_steps: The most for training a scout. With none there is no scout.
        trial_episodes: For each mode, unless they take too many steps. With none no mode is tried.
    """

    size: float
    map_steps: int
    generations: int
    backup_steps: int
    scout_steps: int = 0
    trial_episodes: int = 0

    @classmethod
    def of(cls, system: System, settings: Settings) -> "Plan":
        """Return the plan that these settings ask for."""
        size, share = settings.data.size or 1.0, settings.data.share
        steps = FULL_SIZE[system.simulator is not None][1] * size
        if system.set_state is None:
            steps *= _REPLAY_ALLOWANCE
        generations = int((max(int(share * _GENERATIONS), 8) + _SET_UP) * size) - _SET_UP
        if generations < _FEWEST_GENERATIONS:
            generations = 0
        exploring = settings.data.source == "exploration"
        scouting = math.ceil(_SCOUT_STEPS * size * share**2)
        trials = math.ceil(_TRIAL_EPISODES * share * math.sqrt(size))
        return cls(
            size,
            int(steps),
            generations,
            int(settings.rescue.backup_steps * share**2),
            scouting if exploring and settings.data.scout else 0,
            trials if exploring and settings.data.try_modes else 0,
        )

    @property
    def feature_steps(self) -> int:
        """The most steps for choosing the features."""
        return self.map_steps // 10

    @property
    def trial_steps(self) -> int:
        """About the most steps for the trial of one mode, those of its rollouts included."""
        return self.map_steps // 8 if self.trial_episodes else 0

    @property
    def revision_steps(self) -> int:
        """The most steps for one revision of the map on the twin."""
        return self.map_steps // 2

    @property
    def search_steps(self) -> int:
        """About how many steps a search for a backup takes."""
        return 30_000 * (self.generations + _SET_UP) if self.generations else 30_000
