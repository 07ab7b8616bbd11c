"""The wrapper's attributes that are its supervisor's. A vector env's `set_attr` reaches them here."""

from safe_shield.supervision.supervisor import Supervisor


class Settable:
    """A part of `SafetySupervisorWrapper`, which documents them."""

    _supervisor: Supervisor

    @property
    def threshold(self) -> float:
        """The shield's p_t."""
        return self._supervisor.shield.threshold

    @threshold.setter
    def threshold(self, value: float) -> None:
        self._supervisor.shield.threshold = value

    @property
    def adapt(self) -> bool:
        return self._supervisor.adapt

    @adapt.setter
    def adapt(self, value: bool) -> None:
        self._supervisor.adapt = value

    @property
    def look_ahead(self) -> bool:
        return self._supervisor.look_ahead

    @look_ahead.setter
    def look_ahead(self, value: bool) -> None:
        self._supervisor.look_ahead = value

    @property
    def correct(self) -> bool:
        return self._supervisor.correct

    @correct.setter
    def correct(self, value: bool) -> None:
        self._supervisor.correct = value

    @property
    def deadline(self) -> float | None:
        return self._supervisor.deadline

    @deadline.setter
    def deadline(self, value: float | None) -> None:
        self._supervisor.deadline = value

    @property
    def crash_count(self) -> int:
        """Real failures in this env so far, whether or not it adapts."""
        return self._supervisor.crash_count

    @property
    def simulated_steps(self) -> int:
        """The twin's steps for this env's decisions so far."""
        return self._supervisor.simulated_steps
