import pytest

from safe_shield.logs import intake


@pytest.fixture
def unfitted(monkeypatch):
    """Skip the trial fit of a log, which is slow and the last of the checks."""
    monkeypatch.setattr(intake, "unexplained", lambda *_: "")
