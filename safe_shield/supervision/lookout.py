"""Which of a shield's rules hold for one plant: the twin's, for as long as the plant matches it."""

from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from safe_shield.core.rules import Rules
from safe_shield.errors import is_finite
from safe_shield.supervision.candidates import Actions, agents_actions
from safe_shield.supervision.monitor import Monitor
from safe_shield.supervision.trail import Trail
from safe_shield.twin.predictor import Predictor
from safe_shield.twin.trust import Doubts, Trust

if TYPE_CHECKING:
    from safe_shield.shield import Shield


class Lookout:
    """One supervisor's trust in the twin. Other plants may share the shield, and still match it.

    Args:
        driven: Whether the agent's actions arrive in the backup's units.

    Attributes:
        offered: The shield's rules, as of the last `take`.
        rules, predictor: What this plant goes by.
        doubts: This plant's own. A simulator's problem lasts for an episode.
    """

    def __init__(self, shield: "Shield", driven: bool) -> None:
        self._shield, self._driven, self.monitor = shield, driven, Monitor(shield.state_size)
        self.doubts = Doubts()
        self._actions: tuple[object, Actions] | None = None
        self.take(new_episode=True)

    def take(self, *, new_episode: bool = False) -> None:
        """Fetch the shield's rules. In a new episode, a simulator that has raised gets another try."""
        if new_episode:
            self.doubts.problem = ""
        self.offered = rules = self._shield.rules
        doubted = self.doubts.trust(Trust.TRUSTED, rules.epoch) is not Trust.TRUSTED
        self.rules: Rules = rules.fallback if doubted and rules.fallback else rules
        twin = None if doubted else rules.predictor  # It may be unable to tell what an action does.
        self.predictor = twin if twin and (self._driven or not twin.translator.problem) else None

    @property
    def judges(self) -> tuple[Predictor, ...]:
        """What a corrected action must pass: the twin, or else its stand-ins, if any can be used."""
        if self.predictor is not None:
            return (self.predictor,)
        twin = self._shield.twin
        if twin is None or twin.problem or self.doubts.problem or not twin.stand_ins:
            return ()
        return twin.stand_ins if self._driven or not twin.stand_ins[0].translator.problem else ()

    @property
    def actions(self) -> Actions:
        """The agent's actions, as the wrappers of the first of the `judges` take them."""
        first = self.judges[0]
        if self._actions is None or self._actions[0] is not first.translator:
            self._actions = first.translator, agents_actions(first)
        return self._actions[1]

    def can_judge(self, state: np.ndarray, safety: float, correct: bool) -> bool:
        """Tell whether rollouts may decide in a state. A correction steers an unknown one back."""
        if self.rules.levels.overruled:
            return False
        if correct:
            return bool(self.judges) and is_finite(state)
        return self.predictor is not None and (
            safety > 0 or self.predictor.knows(self.rules.watch, state)
        )

    def do_without_twin(self, cause: str) -> None:
        """Fall back for the rest of the episode, since the twin's simulator has raised."""
        self.doubts.problem = cause
        self.take()

    def check(self, trail: Trail, adapt: bool) -> Literal["alarm", "pardon", ""]:
        """Compare the last step with the twin's if that is due, and say how the rules have changed."""
        monitor, offered = self.monitor, self.offered
        if self.predictor and trail.age >= monitor.due and monitor.alarmed(self.predictor, trail):
            self.doubts.alarm = self.rules.epoch
            self.take()
            return "alarm"
        # With `adapt` the twin answers an alarm. Without, only the steps since can show it to be false.
        unanswered = self.doubts.are_about(offered.epoch) and not (adapt or self.doubts.problem)
        if unanswered and offered.predictor and monitor.pardons(offered.predictor, trail):
            self.doubts.alarm = -1
            self.take()
            return "pardon"
        return ""

    def why_blind(self) -> str:
        """Say why the look-ahead flies no rollouts."""
        if (predictor := self.predictor) is not None:
            seconds = predictor.estimate.rollout_steps * predictor.step_seconds
            return (
                f"look_ahead sees one step ahead at most, since a rollout takes {1e3 * seconds:.3g} ms. "
                "A longer deadline gives it the time"
            )
        twin = self._shield.twin
        cause = f"the twin is {twin and twin.status}"
        if (offered := self.offered.predictor) is not None:
            cause = offered.translator.problem or "the twin does not match this plant"
        return f"look_ahead has no effect, since {cause}. The rule stays Γ_d ≤ p_t"

    def __getstate__(self) -> dict[str, Any]:  # The next `take` fetches these again.
        return vars(self) | dict.fromkeys(("offered", "rules", "predictor", "_actions"))
