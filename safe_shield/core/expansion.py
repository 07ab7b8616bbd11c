"""What came of one call of `Shield.expand`."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Expansion:
    """It is true if the result was taken. Each pair is for the shield before and after, on new runs.

    Attributes:
        refusal: Why the shield stays as it was. Empty if it has grown.
        new_backup: Whether the result has another backup.
        saved, opened: The shares of states around the recent hand-overs that the backup saves, and
            that the map has open.
        crashes: Under the map, in the same `episodes` of random actions.
        plant: What those runs were on. Empty if there were none.
    """

    refusal: str
    new_backup: bool = False
    saved: tuple[float, float] = (0.0, 0.0)
    opened: tuple[float, float] = (0.0, 0.0)
    crashes: tuple[int, int] = (0, 0)
    episodes: int = 0
    plant: str = ""

    @property
    def taken(self) -> bool:
        return not self.refusal

    def __bool__(self) -> bool:
        return self.taken

    def __str__(self) -> str:
        grown = (
            f"The safe region has grown, with {'a better' if self.new_backup else 'the same'} backup."
        )
        verdict = f"The shield stays as it was: {self.refusal}." if self.refusal else grown
        if not self.episodes:
            return verdict
        return (
            f"{verdict} This was measured on {self.plant}. Around the recent hand-overs the backup "
            f"saves {self.saved[1]:.0%} (before, {self.saved[0]:.0%}), and the map has "
            f"{self.opened[1]:.0%} open ({self.opened[0]:.0%}). "
            f"Of {self.episodes} held-out episodes, {self.crashes[1]} crash ({self.crashes[0]})."
        )
