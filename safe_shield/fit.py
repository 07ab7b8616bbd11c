"""`fit_shield`: from what the user gives to a shield."""

import dataclasses
import functools
import numbers
import sys
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import numpy as np
from tqdm import tqdm

from safe_shield.backup.complete import checked, complete, with_agent
from safe_shield.cuts import collected_cuts, describe_cuts
from safe_shield.errors import BadSystemError, require_choice, require_count, warn
from safe_shield.fitting.data import Focus
from safe_shield.fitting.neighbours import Distance
from safe_shield.fitting.planning import describe, planned
from safe_shield.fitting.progress import Progress, shown
from safe_shield.fitting.stages import Fit, Fitted
from safe_shield.map.mapping import CustomMapping
from safe_shield.map.screen import Labels
from safe_shield.plan import Plan
from safe_shield.policies.policy import Policy, as_policy
from safe_shield.settings import PRESETS, Settings, ignored_settings
from safe_shield.shield import Shield
from safe_shield.system import System
from safe_shield.wrappers.modes import try_modes

_WORTH_SAYING = 45.0  # Seconds.


def fit_shield(
    system: System,
    *,
    agent: Any = None,
    preset: str = "default",
    seed: int = 0,
    max_crash_rate: float | None = None,
    distance: Distance | None = None,
    mapping: CustomMapping | None = None,
    prior: Callable[[np.ndarray], Any] | None = None,
    n_jobs: int | None = -1,
    progress: Progress | Literal[False] | None = None,
    **settings: Any,
) -> Shield:
    """Learn where the system's backup can still recover, from its nominal simulator alone.

    Args:
        system: The simulator, and whatever else is known. It is checked first, and what it leaves out
            is found: `shield.system` is the result.
        agent: The agent whose task the shield must allow: a Stable-Baselines3 model, a run's folder or
            a model's zip file, or a function from observation to action. The fit also explores along
            its runs, finds a backup for its states, and says in `report.task` what the map costs it.
            With none, the fit trains a scout in the simulator to stand in for it, unless `scout=False`.
        preset: "default", or "paper" for the method as published.
        seed: The same seed gives the same shield, whatever `n_jobs` is. If a `budget`, or a very
            slow simulator, has cut the fit short, that also takes the same `size`.
        max_crash_rate: The share of exploring episodes that may crash, in simulation and at 95%
            confidence. The margin and p_t are chosen for it, and `shield.report` says how they did.
            If none meets it, a `ShieldWarning` says why and `shield.report.met` is false.
        distance: Takes the place of DTW: two (steps, state size) recoveries -> a number.
        mapping: Takes the place of the learned state mapping.
        prior: Takes the place of the simulated prior: (n, dimensions) cell centres -> (n, 3)
            beliefs (safe, unsafe, uncertainty).
        n_jobs: Workers for the rollouts and DTW, as in joblib.
        progress: Called with each stage's name and the share of it that is done. By default there
            is a bar in a terminal or a notebook. A long fit also prints how long it should take.
            False turns both off.
        **settings: Any field of a class in `safe_shield.settings`, such as `budget=60` (seconds).

    Raises:
        BadSystemError: The system cannot be fitted as it stands, or no backup was found.
        ValueError: A setting is out of range, or the budget cannot show `max_crash_rate`.
    """
    require_choice("preset", preset, PRESETS)
    require_count("seed", seed, 0)
    if n_jobs is not None and (
        isinstance(n_jobs, bool) or not isinstance(n_jobs, numbers.Integral) or not n_jobs
    ):
        raise ValueError(
            f"n_jobs must be None or a whole number other than 0, as in joblib, got {n_jobs!r}"
        )
    for name, function in {"distance": distance, "prior": prior, "progress": progress or None}.items():
        if function is not None and not callable(function):
            raise ValueError(f"{name} must be a function, got {function!r}")
    if mapping is not None and not isinstance(mapping, CustomMapping):
        raise ValueError(f"mapping must be CustomMapping(function, extent), got {mapping!r}")
    if max_crash_rate is not None:
        settings["max_crash_rate"] = max_crash_rate
    given = [*settings, *["distance"] * (distance is not None)]
    if prior is not None:
        settings["revise"] = False  # There are no training beliefs to revise.
    chosen = PRESETS[preset].replace(**settings)
    if not isinstance(system, System):
        raise BadSystemError(f"expected a safe_shield.System, got {system!r}")
    if agent is not None and chosen.data.source != "exploration":
        raise ValueError("agent needs source='exploration', which the paper's preset has not")
    policy = None if agent is None else as_policy(agent)
    if policy is not None:
        chosen = chosen.replace(scout=False)
    ignored = ignored_settings(
        chosen,
        given,
        own_mapping=mapping is not None,
        own_prior=prior is not None,
        sampled=system.sample_states is not None,
    )
    if None in (system.controller, system.recovered):
        ignored.pop("budget", None)
        ignored.pop("size", None)
    if policy is not None and settings.get("scout"):
        ignored["scout"] = "the agent is yours"
    if chosen.data.size is not None and "budget" in given:
        ignored["budget"] = "it needs size=None"
    if system.controller is not None:
        ignored |= {name: "the controller is yours" for name in vars(chosen.rescue) if name in given}
    if ignored:
        warn("this fit ignores " + "; ".join(f"{name} ({why})" for name, why in ignored.items()))
    with shown(progress, searches=system.controller is None) as show, collected_cuts() as cuts:
        system, notes = checked(system, chosen.data.horizon, seed, policy)
        plan = planned(system, chosen)
        chosen = plan.settings
        if progress is not False and plan.seconds > _WORTH_SAYING:
            tqdm.write(describe(system, plan), sys.stderr)
        scouted = _scouted(system, chosen, seed, show, policy)
        system, policy = scouted.system, scouted.policy
        found = complete(
            system,
            chosen,
            seed,
            n_jobs,
            show,
            policy,
            picks_features=preset != "paper" and mapping is None,
        )
        notes += scouted.notes + found.notes
        fit = Fit(
            found.system, chosen, seed, n_jobs, show, most_steps=plan.most_steps, focus=Focus(policy)
        )
        made = fit.run(distance, mapping, prior)
        shield = _shield_of(fit, made, preset)
        if shield.report is not None:
            modes, trying = {}, functools.partial(show, "Trying each mode")
            if fit.plan.trial_episodes:
                modes = try_modes(shield, fit.plants, policy, fit.plan, trying)
            shield.report = dataclasses.replace(
                shield.report,
                backup=found.record,
                notes=(*notes, *fit.notes),
                cut_short=tuple(cuts),
                plan=fit.plan,
                modes=modes,
                no_scout=scouted.why_not,
            )
    if (report := shield.report) is not None:
        unmet = [report.problem] if report.problem and max_crash_rate else []  # Whatever the mode.
        for concern in dict.fromkeys(unmet + report.concerns):
            warn(concern)
    elif notes or cuts:  # There is no report to hold them.
        warn(" ".join([*notes, describe_cuts(cuts)]).strip())
    return shield


class _Scouted(NamedTuple):
    """The system with any goal that a scout found, who shows the task, and why nobody does."""

    system: System
    policy: Policy | None
    notes: list[str]
    why_not: str = ""


def _scouted(
    system: System, settings: Settings, seed: int, show: Progress, given: Policy | None
) -> _Scouted:
    if not (steps := Plan.of(system, settings).scout_steps):
        return _Scouted(system, given, [])
    from safe_shield.fitting.scouting import train_scout  # It imports Stable-Baselines3.

    scout, result = train_scout(system, steps, seed, functools.partial(show, "Training a scout"))
    if scout is None:
        return _Scouted(system, None, [], result)
    system, notes = with_agent(system, seed, scout)
    return _Scouted(system, scout, [result, *notes])


def _shield_of(fit: Fit, made: Fitted, preset: str) -> Shield:
    shield = Shield(
        fit.system,
        made.mapping,
        made.beliefs,
        fit.settings,
        threshold=made.threshold,
        probes=made.probes,
        origin={"preset": preset, "seed": fit.seed},
        report=made.report,
        landmarks=made.landmarks,
    )
    shield.policy, shield.agent_runs = fit.policy, made.agent_runs
    if shield.learner is not None and made.lessons is not None:
        shield.learner.labels = Labels().taught(made.lessons)
    return shield
