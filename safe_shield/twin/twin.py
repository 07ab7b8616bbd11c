"""The twin: it takes in real steps, identifies the plant, and keeps one account of its trust."""

import copy
import dataclasses
from collections import deque
from collections.abc import Sequence
from typing import Any

import numpy as np

from safe_shield.errors import warn
from safe_shield.system import System
from safe_shield.twin.assessment import FEWEST_WINDOWS, SETTLED_WINDOWS, Comparison, assess
from safe_shield.twin.estimate import Downhill, Estimate, along_motion
from safe_shield.twin.experience import Experience
from safe_shield.twin.identification import identify, kept_or
from safe_shield.twin.margin import margin, retested
from safe_shield.twin.memory import Stretch, thinned
from safe_shield.twin.model import EXACT
from safe_shield.twin.predictor import Predictor
from safe_shield.twin.simulators import SLOWEST_STEP, Simulators
from safe_shield.twin.trust import Doubts, Trust

_GROSS_RISE = 3  # Of the error, in times.
BACKLOG = 64  # Stretches that may wait for `study`. Older ones are dropped.
CHANGED = (
    "the plant has changed: it no longer matches its twin. The shield is more cautious until the twin "
    "has identified it again, which needs adapt=True"
)


class Twin:
    """The simulator, corrected by what the real plant has been seen to do.

    It learns of the plant from states and actions alone. `add` and `doubt` return at once, from any
    thread, and only leave a message. `study` does the work, and is the one writer.

    Attributes:
        estimate: The model with its measured error. None until there have been real steps.
        doubts: What overrules the estimate's own trust.
        remark: What else its user should know.
        experience: The real steps that it keeps. Its `windows`, `starts`, `habits` and `counts` can
            be read here too.
        stand_ins: What corrects actions while it is not trusted, once some supervisor has asked.
        epoch: Goes up with each alarm and reset, so that a late message about an old plant is harmless.
    """

    def __init__(self, system: System) -> None:
        self.epoch, self.doubts = 0, Doubts()
        self._inbox: deque[Stretch] = deque(maxlen=BACKLOG)
        self.bind(system)
        self.reset()

    def bind(self, system: System) -> None:
        """Work with this system's simulator from now on."""
        unsettable = "the state cannot be set, or does not replay; give set_state, for all of it"
        self.system, self.doubts.problem = system, "" if system.set_state else unsettable
        self.close()

    def close(self) -> None:
        """Let go of the simulators. They are built again when they are needed."""
        self._simulators: Simulators | None = None
        self._predictor: Predictor | None = None
        self.stand_ins: tuple[Predictor, ...] = ()

    def reset(self) -> None:
        """Forget the real plant."""
        self.estimate: Estimate | None = None
        self.epoch, self.experience, self.remark = self.epoch + 1, Experience(), ""
        self._inbox.clear()

    # What it knows.

    @property
    def trust(self) -> Trust:
        """Whether decisions and the map may rest on the twin, and if not, why."""
        if (estimate := self.estimate) is None:
            return self.doubts.trust(Trust.LEARNING, self.epoch)
        return self.doubts.trust(estimate.trust, estimate.epoch)

    @property
    def problem(self) -> str:
        """Why there can be no twin here. Empty if there can."""
        return self.doubts.problem

    @property
    def trusted(self) -> bool:
        return self.trust is Trust.TRUSTED

    @property
    def calls_for_caution(self) -> bool:
        """Whether the plant is known to be another, or one that the backup cannot save."""
        trust = estimate.trust if (estimate := self.shared()) else None
        relearning = trust is Trust.LEARNING and self.counts.changes > 0
        return relearning or trust in (Trust.CHANGED, Trust.UNRECOVERABLE)

    @property
    def parameters(self) -> dict[str, float]:
        """The estimate of each parameter that the system declares. Nominal until there are steps."""
        nominal = {name: float(values[1]) for name, values in self.system.parameters.items()}
        return nominal | (self.estimate.model.parameters if self.estimate else {})

    @property
    def error(self) -> np.ndarray | None:
        """Each state entry's root mean square error, up to 5 steps ahead, on held-out steps."""
        return None if self.estimate is None else self.estimate.error

    @property
    def status(self) -> str:
        """Whether the twin is in use, and why not."""
        if self.problem:
            return f"{Trust.UNAVAILABLE.value}: {self.problem}"
        if (estimate := self.estimate) is None:
            return "not trusted yet: it has seen no real steps"
        error = f"its error on held-out steps is {estimate.relative_error:.2%} of the usual motion"
        words = f"trusted: {error}" if self.trusted else f"{self.trust.value} ({error})"
        return f"{words}. {self.remark}" if self.remark else words

    def describe(self) -> str:
        """Say in a line what it has found."""
        return self.estimate.model.describe() if self.estimate else "nothing yet"

    def __repr__(self) -> str:
        return f"Twin({self.describe()}; {self.status})"

    @property
    def simulators(self) -> Simulators:
        """The simulators that it learns with."""
        self._simulators = self._simulators or Simulators(self.system)
        return self._simulators

    @property
    def predictor(self) -> Predictor | None:
        """The estimate ready for use, once `prepare` has built that, for as long as it is trusted."""
        ready = self._predictor
        return ready if self.trusted and ready and ready.estimate is self.estimate else None

    def prepare(self) -> None:
        """Build the predictor, if one is due."""
        if self.estimate is not None and self.trusted and self.predictor is None:
            self._adopt(self.estimate)

    def _adopt(self, estimate: Estimate) -> None:
        if estimate.trusted:  # First, so that there is no trust without a monitor.
            self._predictor = Predictor(self.system, estimate, self._predictor)
        self.estimate = estimate

    def shared(self) -> Estimate | None:
        """Return the estimate with the trust that it has now, for a copy to `follow`."""
        estimate = self.estimate
        if estimate is not None and self.doubts.are_about(estimate.epoch):
            return dataclasses.replace(estimate, trust=Trust.CHANGED)
        return estimate

    def follow(self, estimate: Estimate | None) -> None:
        """Take on another twin's estimate."""
        self.estimate, self.epoch = estimate, estimate.epoch if estimate else self.epoch

    windows = property(lambda self: self.experience.windows)
    starts = property(lambda self: self.experience.starts)
    habits = property(lambda self: self.experience.habits)
    counts = property(lambda self: self.experience.counts)

    # What it is told.

    def add(self, stretch: Stretch) -> None:
        """Keep real steps for the next `study`."""
        if not self.problem:
            self._inbox.append(stretch)

    def doubt(self, epoch: int | None = None) -> bool:
        """Withdraw the trust in an epoch, by default the present one. Tell whether that is news."""
        epoch = self.epoch if epoch is None else epoch
        if (
            news := self.estimate is not None
            and epoch == self.epoch
            and not self.doubts.are_about(epoch)
        ):
            self._inbox.clear()  # Those steps were the other plant's.
            self.doubts.alarm = epoch
        return news

    @property
    def backlog(self) -> int:
        """How many stretches wait for `study`."""
        return len(self._inbox)

    @property
    def has_news(self) -> bool:
        """Whether `study` has anything to do."""
        return not self.problem and bool(self._inbox or self.doubts.are_about(self.epoch))

    # How it learns.

    def study(self, logged: Sequence[Stretch] = (), downhill: Downhill = along_motion) -> None:
        """Take in the new steps, fit again if that is due, and let the margin follow the recoveries."""
        if (seconds := self.simulators.step_seconds) > SLOWEST_STEP:
            raise TimeoutError(f"it is too slow, at {1e3 * seconds:.0f} ms a step")
        for _ in range(len(self._inbox)):
            try:
                stretch = self._inbox.popleft()
            except IndexError:  # An alarm has emptied it.
                break
            self.answer_alarm()
            self.experience.count(stretch)
            if most := self._appetite(stretch):
                self.experience.take(stretch, self.simulators, most)
        self.answer_alarm()
        for stretch in logged:
            self.experience.count(stretch)
            self.experience.take(stretch, self.simulators, SETTLED_WINDOWS)
        if self.windows and (self._fit_is_due(bool(logged)) or self._was_surprised()):
            self._fit(downhill)
        elif self.estimate is not None and self.estimate.trusted:
            self._follow_recoveries(self.estimate, downhill)

    def answer_alarm(self) -> None:
        """Begin a new epoch, if there has been an alarm about this one."""
        if self.estimate is not None and self.doubts.are_about(self.epoch):
            self.epoch, self.counts.alarmed_at = self.epoch + 1, self.counts.stretches
            self.estimate = dataclasses.replace(self.estimate, trust=Trust.CHANGED, epoch=self.epoch)
            self.counts.changes += 1
            self.counts.checked_at = self.counts.windows

    def _appetite(self, stretch: Stretch) -> int:
        """Return how many windows to take of a stretch."""
        counts, estimate = self.counts, self.estimate
        exact = estimate and estimate.trusted and estimate.hold == 1 and not len(estimate.model.residual)
        settled = exact and counts.windows >= SETTLED_WINDOWS
        if settled and counts.stretches % 10 and stretch.recovered is not False:
            return 0  # It has little left to learn, and the monitor sees any change at once.
        # After an alarm it must see several episodes, since the plant may differ in each.
        eager = counts.windows < 4 * FEWEST_WINDOWS and not counts.changes
        return FEWEST_WINDOWS if eager else FEWEST_WINDOWS // 3

    def _fit_is_due(self, logged: bool) -> bool:
        """Compare the recent error with the earlier, and drop the windows of a plant that is gone."""
        counts, estimate = self.counts, self.estimate
        fresh, grown = counts.windows - counts.checked_at, counts.windows / max(counts.fitted_at, 1)
        old, new = self.windows[: len(self.windows) - fresh], self.windows[len(self.windows) - fresh :]
        if estimate is None or not old:
            return True
        # One that is untrusted only for what it predicts is accurate enough to show another plant.
        if estimate.trust is Trust.UNRECOVERABLE and fresh >= FEWEST_WINDOWS:
            errors = Comparison(self.simulators, estimate.model, old, new)
            if errors.rise > _GROSS_RISE and errors.is_another_plant():
                self.experience.windows, counts.windows = new, fresh
                return True
            counts.checked_at = counts.windows
        if estimate.trust not in (Trust.TRUSTED, Trust.CHANGED):
            if fresh >= SETTLED_WINDOWS and estimate.trust is not Trust.LEARNING:
                self.experience.windows = new  # Whatever cost it the trust may be over.
            return logged or grown >= 1.4 or fresh >= SETTLED_WINDOWS
        alarmed = estimate.trust is Trust.CHANGED
        if fresh < FEWEST_WINDOWS * (1 if alarmed or logged else 2):
            return not alarmed and (logged or grown >= 2)
        errors = Comparison(self.simulators, estimate.model, old, new)
        # A somewhat larger error may only be another kind of motion, such as a first contact. To forget
        # the earlier kinds for it would bring the next alarm. And a young twin is likely just wrong.
        grossly, in_doubt = (
            errors.rise > _GROSS_RISE,
            alarmed or logged or len(old) >= SETTLED_WINDOWS / 2,
        )
        changed = (alarmed and grossly) or (in_doubt and errors.rise > 1.3 and errors.is_another_plant())
        self.experience.windows = thinned(
            new if changed else self.windows, estimate.scale, estimate.rest
        )
        counts.windows = counts.checked_at = fresh if changed else counts.windows
        if changed and not alarmed:
            self.doubt()
            self.answer_alarm()
            warn(CHANGED)
        if changed:
            self.experience.forget_recoveries()
        return alarmed or changed or grossly or logged or grown >= 2

    def _was_surprised(self) -> bool:
        """Tell whether a recovery has just failed, where recent ones did not. A fit may find out why."""
        latest = self.experience.recoveries[-5:]
        failures = [each for each in latest if not each.recovered]
        return self.trusted and len(failures) == 1 and failures[0].shortfall is None

    def _fit(self, downhill: Downhill) -> None:
        simulators, experience, was = self.simulators, self.experience, self.estimate
        windows = experience.windows = thinned(self.windows, simulators.scale, simulators.rest)
        # The numbers of an inexact model may be standing in for something, and would mislead a search.
        exact = was.model if was and was.relative_error < EXACT else None
        gaps = np.abs(simulators.errors(exact, windows)) if exact and self.trusted else np.inf
        if exact and np.nanmax(gaps / simulators.scale) < EXACT:
            model = exact
        else:
            if was and was.trusted:  # Only the model that allowed a failure can show where it erred.
                experience.recoveries = [
                    each if each.recovered else retested(simulators, was, [each], downhill)[0]
                    for each in experience.recoveries
                ]
            model = identify(simulators, windows, exact)
            if was:
                model = kept_or(simulators, was.model, model, windows)
            experience.recoveries = [each._replace(stale=True) for each in experience.recoveries]
        starts = np.array(self.starts[-32:] or simulators.starts)
        estimate = assess(simulators, model, windows, starts, self.epoch)
        self.counts.fitted_at = self.counts.checked_at = self.counts.windows
        if estimate.trusted:
            self._follow_recoveries(
                dataclasses.replace(estimate, hold=was.hold if was else 1.0), downhill
            )
            return
        self.estimate = estimate
        if estimate.trust is not Trust.LEARNING and not (was and was.trust is estimate.trust):
            warn(f"the twin ({self.describe()}) is {self.status}. The map decides without it")

    def _follow_recoveries(self, estimate: Estimate, downhill: Downhill) -> None:
        """Test a trusted estimate on the recoveries that are new to it, and adopt it with a margin."""
        experience = self.experience
        experience.recoveries = retested(self.simulators, estimate, experience.recoveries, downhill)
        hold = 1 + margin(estimate, experience.recoveries, self.counts.since_alarm)
        if estimate is not self.estimate or hold != estimate.hold:
            self._adopt(dataclasses.replace(estimate, hold=hold))

    def copy(self) -> "Twin":
        """Return a twin that goes its own way from here."""
        other = copy.copy(self)
        other.experience, other._inbox = self.experience.copy(), self._inbox.copy()
        other.doubts = copy.copy(self.doubts)
        return other

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_simulators": None, "_predictor": None, "stand_ins": ()}
