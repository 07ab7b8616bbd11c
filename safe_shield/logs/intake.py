"""The way of a log to the twin: it is cleaned and checked, and then taken or refused as a whole."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from safe_shield.core.recorded import out_of_range
from safe_shield.logs.actions import out_of_bounds, read_actions, require_actions
from safe_shield.logs.checks import fault_of, too_slow, unexplained
from safe_shield.logs.ground import at_a_jump, on_the_ground
from safe_shield.logs.quaternions import find_quaternions, with_usual_signs
from safe_shield.logs.steps import Steps, follows
from safe_shield.logs.summary import LogSummary
from safe_shield.logs.table import Table, resampled
from safe_shield.logs.wiring import better_wiring
from safe_shield.map.mapping import Mapping
from safe_shield.twin.memory import Stretch
from safe_shield.twin.simulators import Simulators


class Intake:
    """Turns logs into stretches for one simulator and one fit. It changes neither."""

    def __init__(self, simulators: Simulators, mapping: Mapping) -> None:
        self.simulators, self.mapping = simulators, mapping
        self.quaternions = find_quaternions(simulators)

    def transitions(
        self, before: np.ndarray, actions: Any, after: np.ndarray, backup: Any
    ) -> tuple[list[Stretch], LogSummary]:
        """Take the arguments of `Shield.add_transitions`."""
        require_actions(actions, len(before), len(after))
        summary = LogSummary(len(before))
        if not len(before):
            return [], summary
        return self._stretches(before, actions, after, backup, summary, None), summary

    def table(self, table: Table, backup: Any) -> tuple[list[Stretch], LogSummary]:
        """Take the arguments of `Shield.add_log`."""
        summary = LogSummary(len(table.times))
        rows = resampled(table, self.simulators, self.quaternions, summary)
        ends = [table.state_size, table.state_size + table.action_size, len(table.names)]
        before, actions, flags, after = np.split(rows, ends, axis=1)
        backup = flags[:, 0] if flags.size else backup
        return self._stretches(before, actions, after, backup, summary, table), summary

    def _stretches(
        self,
        logged: np.ndarray,
        actions: Any,
        after: np.ndarray,
        backup: Any,
        summary: LogSummary,
        table: Table | None,
    ) -> list[Stretch]:
        simulators = self.simulators
        before, after = with_usual_signs(self.quaternions, logged, after)
        actions, backups = read_actions(simulators, before, actions, after, backup)
        commands = [simulators.translator.command(*each) for each in zip(actions, backups, strict=True)]
        steps = Steps(before, np.array(commands), after)
        kept = np.flatnonzero(~on_the_ground(simulators, steps))
        summary.leave_out("on the ground", len(before) - len(kept))
        if not len(kept):
            raise ValueError(
                "the log was not added: in all of it the plant stands still, as on the ground, "
                "where the simulator would move or has crashed. If it did move, check the units, the "
                "axes and the signs"
            )
        if table:  # Only there is it we who say that a row follows from the one before.
            jumps = at_a_jump(simulators, steps.pick(kept))
            summary.leave_out("at a jump of the state", jumps.sum())
            kept = kept[~jumps]
        summary.flipped = int((before != logged)[kept].any(axis=1).sum())
        steps, actions, backups = (
            steps.pick(kept),
            [actions[at] for at in kept],
            [backups[at] for at in kept],
        )
        cuts = [*np.flatnonzero(~follows(steps.before, steps.after)).tolist(), len(kept)]
        stretches = [
            Stretch(
                [steps.before[first], *steps.after[first:last]], actions[first:last], backups[first:last]
            )
            for first, last in itertools.pairwise(cuts)
        ]
        names = self._names(table)
        fault = out_of_bounds(simulators, actions, backups, names[1]) or self._fault(steps, names)
        if table and not fault:
            rates = {name: each.rate for name, each in summary.resampled.items()}
            waits = [1 / (rates.get(name, np.inf) * table.period) for name in table.names]
            fault = too_slow(simulators, steps, np.array(waits[: table.state_size]), names[0])
        if fault := fault or unexplained(simulators, stretches):
            hint = f". The table was read with {table.clock}" if table else ""
            raise ValueError(f"the log was not added: {fault}{hint}")
        summary.steps, summary.pieces = len(kept), len(stretches)
        return stretches

    def _fault(self, steps: Steps, names: tuple[Sequence[str], Sequence[str]]) -> str:
        fault, wiring = self._plain_fault(steps), better_wiring(self.simulators, self.quaternions, steps)
        if wiring is None:
            return fault
        if not fault:
            return wiring.describe(*names)
        if self._plain_fault(wiring.of(self.simulators, self.quaternions, steps)):
            return fault  # Among columns in other units, some order is bound to fit better.
        return f"{wiring.describe(*names)}. As it stands, {fault}"

    def _plain_fault(self, steps: Steps) -> str:
        outside = out_of_range(self.simulators.system, self.mapping, steps.before)
        return outside or fault_of(self.simulators, *steps)

    def _names(self, table: Table | None) -> tuple[list[str], list[str]]:
        """Return what messages call each entry of a state, and of a command."""
        codec = self.simulators.codec
        states = [f"state entry {at}" for at in range(len(self.simulators.scale))]
        commands = [f"action entry {at}" for at in range(codec.size)]
        if codec.space.shape == () and not codec.continuous:
            commands = [f"action {at + codec.space.start}" for at in range(codec.size)]
        if table:
            states = [*map(repr, table.names[: table.state_size])]
            if codec.continuous and table.action_size == codec.size:
                commands = [*map(repr, table.names[table.state_size :][: codec.size])]
        return states, commands
