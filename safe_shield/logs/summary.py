"""What was done with a log."""

from dataclasses import dataclass, field
from typing import NamedTuple

from safe_shield.words import some


class Resampling(NamedTuple):
    """How a column was brought onto the control period, from its own `rate` in Hz."""

    how: str
    rate: float

    def __str__(self) -> str:
        words = f"{self.how} from {self.rate:.3g} Hz"
        if self.how == "held":
            return f"{words}, which misleads the twin unless the controller ran that slowly"
        return words


@dataclass
class LogSummary:
    """What `add_log` or `add_transitions` did with a log. Print it.

    Attributes:
        rows: The rows that were read.
        steps: The steps of one control period that the twin was given.
        pieces: The unbroken runs in which those steps lie.
        left_out: How many rows were not used, by reason. Those on the ground and at a jump are
            counted after resampling, one for each control period.
        resampled: For each column that was brought onto the control period, `how` (interpolated,
            held, averaged or picked) and from what `rate`.
        flipped: The steps in which a quaternion was given the simulator's sign.
        reordered: The rows whose time was earlier than that of the row before, and that were sorted.
        restarts: How often the clock began again.
    """

    rows: int
    steps: int = 0
    pieces: int = 0
    left_out: dict[str, int] = field(default_factory=dict)
    resampled: dict[str, Resampling] = field(default_factory=dict)
    flipped: int = 0
    reordered: int = 0
    restarts: int = 0

    def leave_out(self, reason: str, rows: int) -> None:
        """Count rows that are not used."""
        if rows:
            self.left_out[reason] = self.left_out.get(reason, 0) + int(rows)

    def __str__(self) -> str:
        pieces = some(self.pieces, "piece")
        lines = [f"Read {some(self.rows, 'row')}, and used {some(self.steps, 'step')} in {pieces}."]
        lines += [f"Left out {some(rows, 'row')} {reason}." for reason, rows in self.left_out.items()]
        for how in dict.fromkeys(map(str, self.resampled.values())):
            names = [name for name, each in self.resampled.items() if str(each) == how]
            lines.append(f"Resampled {', '.join(names)}: {how}.")
        if self.flipped:
            lines.append(f"Flipped a quaternion's sign in {some(self.flipped, 'step')}.")
        if self.reordered:
            lines.append(f"Sorted {some(self.reordered, 'row')} by time.")
        if self.restarts:
            lines.append(f"Split at {some(self.restarts, 'restart')} of the clock.")
        return "\n".join(lines)
