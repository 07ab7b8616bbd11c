import dataclasses

import numpy as np
import pytest
from support import rail_system

from safe_shield.backup import complete, search
from safe_shield.errors import NoBackupError
from safe_shield.found import FoundController
from safe_shield.settings import PRESETS
from safe_shield.simulation.plants import Plants

UNKNOWN = rail_system(controller=None, settle_steps=10)


def affine(weights, bias=0.0):
    limits, bounds = np.array([[-1], [1]], np.float32), np.array([[-9.0, -9], [9, 9]])
    return FoundController(np.array(weights, float)[:, None], np.array([bias]), limits, bounds)


GOOD, NETWORK, BAD = affine([-4, -6]), affine([-5, -6]), affine([0, 0], 1.0)


def chosen(monkeypatch, early, network, final=GOOD, **settings):
    """Return the backup that is kept, how many searches ran to their end, and how many trainings."""
    searches, trainings = [], []

    def find_backup(*_, anywhere, preview):
        if preview:
            preview(early)
        searches.append(final)
        if final is None:
            raise NoBackupError("no policy")
        return final, False

    def learned(_):
        trainings.append(network)
        if network is None:
            raise NoBackupError("no network")
        yield dataclasses.replace(UNKNOWN, controller=network), None

    def idle(_):
        return lambda _: np.zeros(1, np.float32)

    monkeypatch.setattr(complete, "find_backup", find_backup)
    monkeypatch.setattr(complete._Search, "learned", learned)
    finder = complete._Search(
        UNKNOWN, PRESETS["default"].replace(**settings), 0, 1, lambda *_: None, idle
    )
    return finder.best()[0].controller, len(searches), len(trainings)


@pytest.mark.parametrize(
    ("early", "network", "expected"),
    [
        (GOOD, NETWORK, (GOOD, 1, 0)),
        (BAD, NETWORK, (NETWORK, 0, 1)),
        (BAD, BAD, (GOOD, 1, 1)),
        (BAD, None, (GOOD, 1, 1)),
    ],
)
def test_a_search_without_promise_is_made_only_if_a_network_falls_short(
    monkeypatch, early, network, expected
):
    assert chosen(monkeypatch, early, network) == expected


def test_a_search_is_never_put_off_if_no_network_is_wanted(monkeypatch):
    assert chosen(monkeypatch, BAD, NETWORK, backup="affine") == (GOOD, 1, 0)


def test_with_neither_kind_of_backup_the_fit_says_so(monkeypatch):
    with pytest.raises(NoBackupError, match="no network"):
        chosen(monkeypatch, BAD, None, None)


def test_a_preview_comes_after_half_of_the_generations_and_changes_nothing():
    def found(preview):
        plants = Plants(UNKNOWN, [UNKNOWN.make_env], 0, 1)
        return search.find_backup(plants, 30, 8, 0, shares.append, anywhere=False, preview=preview)[0]

    shares, seen = [], []
    previewed = found(lambda _: seen.append(len(shares)))
    assert seen == [4] and np.array_equal(previewed.weights, found(None).weights)
