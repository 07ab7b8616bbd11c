"""The systems of the safety benchmarks, and their default shields, each fitted once."""

import argparse
import dataclasses
import functools
from collections.abc import Callable, Iterable
from pathlib import Path

from common import QUICK_FIT, cuts_of, in_parallel

import safe_shield as ss
from safe_shield import envs


def four_arguments(system: ss.System) -> ss.System:
    """Strip a ready system of what a user with just a simulator and a backup would not have."""
    return dataclasses.replace(system, variants=(), parameters={})


SYSTEMS: dict[str, Callable[[], ss.System]] = {
    "quadcopter": envs.quadcopter_system,
    "room": envs.quadcopter_room_system,
    "CartPole": lambda: four_arguments(envs.cartpole_system()),
    "InvertedPendulum": lambda: four_arguments(envs.inverted_pendulum_system()),
}
_FRESH: set[Path] = set()


def _path(options: argparse.Namespace, name: str, seed: int) -> Path:
    return options.out / f"{name}_{seed}.shield"


def _fit(options: argparse.Namespace, name: str, seed: int) -> None:
    size = QUICK_FIT if options.quick else {}
    ss.fit_shield(SYSTEMS[name](), seed=seed, n_jobs=1, progress=False, **size).save(
        _path(options, name, seed)
    )


def fit_all(options: argparse.Namespace, names: Iterable[str], seeds: Iterable[int]) -> None:
    """Fit into the results' folder whichever shields this run, or with --reuse any run, has not."""
    paths = {(name, seed): _path(options, name, seed) for seed in seeds for name in names}
    due = [
        key
        for key, path in paths.items()
        if path not in _FRESH and not (options.reuse and path.exists())
    ]
    in_parallel(options, functools.partial(_fit, options), due)
    _FRESH.update(paths.values())
    options.fits |= {path.stem: cuts_of(fitted(options, *key)) for key, path in paths.items()}


def fitted(options: argparse.Namespace, name: str, seed: int) -> ss.Shield:
    """Load a shield that `fit_all` has made."""
    return ss.Shield.load(_path(options, name, seed), SYSTEMS[name]())
