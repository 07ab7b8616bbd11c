"""What a user can set on a supervisor, at the start or later."""

from typing import TYPE_CHECKING

from safe_shield.core.adapting import Adapting
from safe_shield.errors import require_choice, require_number, warn
from safe_shield.supervision.asking import Asking
from safe_shield.supervision.candidates import Actions, require_correctable
from safe_shield.supervision.control import Driver
from safe_shield.supervision.lookout import Lookout
from safe_shield.supervision.messages import Messenger, warn_of_resuming_frozen
from safe_shield.system import System

if TYPE_CHECKING:
    from safe_shield.shield import Shield


class Options:
    """The lower layer of `Supervisor`, which documents the arguments. It decides nothing."""

    _vouched: System | None  # The one for whose backup the last action was permitted.

    def __init__(
        self,
        shield: "Shield",
        adapt: bool,
        look_ahead: bool,
        correct: bool,
        deadline: float | None,
        driver: Driver | None,
    ) -> None:
        require_choice("adapt", adapt, (False, True))
        require_choice("look_ahead", look_ahead, (False, True))
        self.adapt, self.deadline, self._look_ahead, self._correct = adapt, deadline, False, False
        self._driver, self._driven, self._asking = driver, driver is not None, Asking()
        self._resumes = driver is None or driver.resumes
        self.shield, self.correct = shield, correct
        if not correct:
            self.look_ahead = look_ahead
        if self._resumes and not (adapt or self._look_ahead):
            warn_of_resuming_frozen(shield)

    @property
    def shield(self) -> "Shield":
        """It may be replaced by another for the same system, from the next decision on."""
        return self._shield

    @shield.setter
    def shield(self, shield: "Shield") -> None:
        if not isinstance(shield, Adapting):
            raise TypeError(f"shield must come from fit_shield or Shield.load, got {shield!r}")
        if self._look_ahead:
            shield.need_twin("look_ahead")
        if self._correct:
            shield.prepare_stand_ins()
        resumed = shield.report and shield.report.resumed
        if resumed and resumed.concern and self._resumes:
            warn(f"in simulation, {resumed.concern}")
        shield.users.add(self)
        shield.prepare(again=not self._driven)
        if not self._driven:
            shield.wake()  # Starts its threads.
        self._shield, self._lookout = shield, Lookout(shield, self._driven)
        self._messenger, self._vouched = Messenger(shield, self._driver), None

    @property
    def look_ahead(self) -> bool:
        return self._look_ahead

    @look_ahead.setter
    def look_ahead(self, value: bool) -> None:
        require_choice("look_ahead", value, (False, True))
        twin = self._shield.need_twin("look_ahead") if value else None
        self._look_ahead, self._correct = value, value and self._correct
        blind = not (self._lookout.judges if self._correct else self._lookout.predictor)
        if twin and blind and (twin.problem or twin.trusted or self._correct or not self.adapt):
            self._messenger.warn(self._lookout.why_blind())

    @property
    def correct(self) -> bool:
        """Turning it on turns `look_ahead` on."""
        return self._correct

    @correct.setter
    def correct(self, value: bool) -> None:
        require_choice("correct", value, (False, True))
        if value:
            twin = self._shield.need_twin("correct")
            self._shield.prepare_stand_ins()
            if twin.stand_ins:
                require_correctable(twin.stand_ins[0].translator.codec.space)
        self._correct = value
        if value:
            self.look_ahead = True

    @property
    def simulated_actions(self) -> Actions | None:
        """The agent's actions as the simulator's wrappers take them, if that is by a fixed rule."""
        judges = self._lookout.judges
        return self._lookout.actions if judges and not judges[0].translator.problem else None

    @property
    def simulated_steps(self) -> int:
        """The twin's steps for all the decisions so far, which is what they cost in time."""
        return self._asking.steps

    @property
    def _mode(self) -> str:
        return "correct" if self._correct else "look_ahead" if self._look_ahead else "map"

    @property
    def deadline(self) -> float | None:
        return self._deadline

    @deadline.setter
    def deadline(self, value: float | None) -> None:
        if value is not None:
            require_number("deadline", value, 0, ends="()")
        self._deadline = value
