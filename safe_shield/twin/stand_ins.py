"""What corrects an action while there is no trusted twin: the nominal simulator and its variants."""

import dataclasses

import numpy as np

from safe_shield.simulation.recovery import RECOVERED
from safe_shield.system import System
from safe_shield.twin.assessment import pushes_of, rollout_steps
from safe_shield.twin.estimate import Estimate
from safe_shield.twin.model import UNLIMITED, Model, difference
from safe_shield.twin.predictor import Predictor
from safe_shield.twin.reserves import clearances_of, followed
from safe_shield.twin.simulators import Simulators
from safe_shield.twin.trust import Trust

_HOLD = 3.0  # Steps.
_ERROR = 0.15  # The share of its motion by which the simulator is taken to err.
_SHARES = 0.5 ** np.arange(8)  # Of that margin. The widest that leaves room is taken.
_GAINS, _LAG = (0.7, 1.0, 1.3), 0.8  # Of the variants that are made up. That lag is about five steps.


def stand_ins(simulators: Simulators) -> tuple[Predictor, ...]:
    """Return the nominal simulator with a wide margin, and the variants on which the backup works."""
    system, nominal, scale = simulators.system, simulators.nominal, simulators.scale
    moves = np.array([difference(probe.states[-1], probe.states[0]) for probe in simulators.probes])
    errors = _ERROR * moves + np.nan_to_num(simulators.noise(nominal, simulators.probes)[:, -1])
    estimate = Estimate(
        nominal,
        Trust.LEARNING,
        epoch=0,
        error=np.zeros(len(scale)),
        roughness=_ERROR,
        scale=scale,
        tolerance=np.full((2, len(scale)), UNLIMITED),
        familiar=np.zeros((2, len(scale))),
        hold=_HOLD,
        rest=simulators.rest,
        starts=simulators.starts,
        rollout_steps=rollout_steps(simulators, nominal),
        noise=0.0,
        pushes=(pushes := pushes_of(errors, scale) * ~simulators.whole),
        clearances=clearances_of(simulators, pushes),
        followed=followed(simulators, nominal, [], simulators.starts[:8]),
    )
    others: list[tuple[System, Model]] = [
        (dataclasses.replace(system, make_env=make_env, parameters={}), Model({}, nominal.gain))
        for make_env in system.variants
    ]
    if simulators.codec.continuous:
        gains = [1.0] if system.variants else _GAINS
        others += [(system, Model(nominal.parameters, gain * nominal.gain, _LAG)) for gain in gains]
    unpushed = dataclasses.replace(estimate, pushes=pushes[:0], clearances=pushes[:0])
    variants = [Predictor(each, dataclasses.replace(unpushed, model=model)) for each, model in others]
    first = Predictor(system, estimate)
    # With no room around the starts the plant would never move, and the twin would never learn.
    share = next((x for x in _SHARES if _saves_its_starts(first, 2 * x * estimate.pushes)), 0.0)
    first = Predictor(system, dataclasses.replace(estimate, pushes=share * estimate.pushes), first)
    return first, *(each for each in variants if _saves_its_starts(each, unpushed.pushes))


def _saves_its_starts(predictor: Predictor, pushes: np.ndarray) -> bool:
    """Tell whether the backup recovers from most starts, however they are pushed."""
    estimate, offsets = predictor.estimate, [0.0, *pushes, *-pushes]
    at_rest = np.tile(estimate.rest, (estimate.model.lead + 1, 1))
    with predictor.flights(predictor.affordable_steps(None)) as twin:
        saved = [
            all(twin.rescue(start + offset, at_rest)[0] == RECOVERED for offset in offsets)
            for start in estimate.starts[:8]
        ]
    return sum(saved) >= 6
