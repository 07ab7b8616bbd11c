"""Flying a recovery on a Gymnasium env, to its end, whatever tries to stop it."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from safe_shield.interrupts import Uninterrupted
from safe_shield.simulation.recovery import BackupStep
from safe_shield.supervision.supervisor import Supervisor
from safe_shield.taps import Tap
from safe_shield.view import PlantView, has_ended, within
from safe_shield.wrappers.filming import show_backup


@dataclass
class Rescue:
    """What happened under the backup, in one recovery.

    Attributes:
        cost: The plant's own, over all the steps.
        terminated, truncated: Whether the plant ended its episode, and with it the recovery.
        info: Of the last step.
        error: What a hook raised, or a first Ctrl-C, to be raised once the agent's step is whole.
    """

    outcome: str = ""
    steps: int = 0
    cost: float = 0.0
    terminated: bool = False
    truncated: bool = False
    info: dict[str, Any] = field(default_factory=dict)
    error: BaseException | None = None


def fly_rescue(
    supervisor: Supervisor,
    view: PlantView,
    plant: Tap,
    hook: Callable[[BackupStep], Any] | None,
    film: Callable[[], None] | None,
    rescue: Rescue,
) -> None:
    """Apply the backup's actions until the supervisor ends the recovery, and fill in `rescue`.

    `film` is called before each of those steps, and `hook` after it.
    """
    with Uninterrupted() as signals:
        try:
            show_backup(plant.layer, True)
            while supervisor.recovering:
                try:
                    if film is not None:
                        film = _call(film, rescue)
                    step = _take_step(supervisor, view, plant, rescue)
                    if step is not None and hook is not None:
                        hook = _call(hook, rescue, step)
                except KeyboardInterrupt as interrupt:  # Raised by code, or else a second Ctrl-C.
                    if signals.aborted or isinstance(rescue.error, KeyboardInterrupt):
                        raise
                    rescue.error, hook, film = interrupt, None, None
                    supervisor.look(view.state())
        finally:
            show_backup(plant.layer, False)


def _take_step(supervisor: Supervisor, view: PlantView, plant: Tap, rescue: Rescue) -> BackupStep | None:
    if (action := supervisor.backup_action()) is None:
        rescue.outcome = supervisor.give_up()
        return None
    action = within(view.limits, action)
    result = observation, reward, terminated, truncated, info = plant.forward(action)
    state = view.state()
    rescue.steps += 1
    rescue.cost += float(info.get("cost", 0.0))
    rescue.info, rescue.terminated, rescue.truncated = dict(info), bool(terminated), bool(truncated)
    crashed, finished = view.reports_crash(result), view.finished(result)
    supervisor.start_clock()
    if has_ended(result) and not (crashed or finished or view.system.has_failed(state, False)):
        rescue.outcome = supervisor.cut_short()  # The state may be the next episode's start.
    else:
        rescue.outcome = supervisor.observe(state, crashed, finished)
    return BackupStep(rescue.steps, state.copy(), action, observation, float(reward), info)


def _call(hook: Callable[..., Any], rescue: Rescue, *arguments: BackupStep) -> Any:
    """Call a hook, and return it. One that raises is not called again in this recovery."""
    try:
        hook(*arguments)
    except (Exception, SystemExit) as error:
        rescue.error = rescue.error or error
        return None
    return hook
