"""A report's counts agree with their nouns."""

import pytest

from safe_shield.core.modes import ModeRecord


@pytest.mark.parametrize(
    ("crashes", "said"), [(0, "0 crashes"), (1, "1 crash"), (1200, "1,200 crashes")]
)
def test_a_mode_says_how_often_it_crashed(crashes, said):
    assert str(ModeRecord(2000, crashes, 0, 0, 0, None, 1.0)).startswith(f"{said} in ")
