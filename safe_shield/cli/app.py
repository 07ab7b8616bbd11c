"""The subcommands. Each parses, calls the library, and prints."""

import itertools
import os
import sys
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import gymnasium as gym
import typer
from typer import Argument, Option

from safe_shield.cli.lookup import (
    BUILT_IN,
    find_env,
    find_system,
    parse_numbers,
    parse_settings,
    start_of,
    system_of_file,
    usual_system,
)
from safe_shield.cli.output import finish, side_by_side, working

if TYPE_CHECKING:
    from safe_shield.shield import Shield

app = typer.Typer(
    help="Let a reinforcement-learning agent explore a system without crashing it.",
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

_SYSTEMS = f"{', '.join(BUILT_IN)}, a Gymnasium id, or module:attribute."
Seed = Annotated[int, Option(min=0, max=2**31, help="Seed of all random numbers.")]
Json = Annotated[bool, Option("--json", help="Print the results alone, as JSON.")]
Changes = Annotated[
    list[str] | None, Option("--set", metavar="NAME=VALUE", help="Change a setting of the fit.")
]
KnownSystem = Annotated[str | None, Option(help=f"{_SYSTEMS} Default: the one in the file.")]
RealEnv = Annotated[
    str | None,
    Option(
        help="The real env: a Gymnasium id, or module:function. Default: the perturbed "
        "quadcopter, or another system's own env."
    ),
]
Task = Annotated[str | None, Option(help="The quadcopter's task: waypoint or trajectory.")]
LookAhead = Annotated[
    bool | None, Option(help="Ask the twin before each action. Default: as the run was trained, or off.")
]
Correct = Annotated[
    bool | None,
    Option(
        help="Apply the nearest safe action in place of a vetoed one. Default: as the run was trained."
    ),
]
CorrectionPenalty = Annotated[
    float | None, Option(help="Times the squared change of a corrected action, taken off the reward.")
]
ShieldFile = Annotated[Path, Argument(help="A shield file.")]


def _load(path: Path, system: str | None) -> "Shield":
    from safe_shield.shield import Shield

    return Shield.load(path, find_system(system or system_of_file(path)))


def _require_writable(folder: Path) -> None:
    """Find out now, not after minutes of work."""
    folder.mkdir(parents=True, exist_ok=True)
    if not os.access(folder, os.W_OK):
        raise PermissionError(f"cannot write to {folder}; choose another --out")


@app.command()
def demo(
    out: Annotated[Path | None, Option(help="Folder for the results. Default: runs/demo.")] = None,
    steps: Annotated[int, Option(min=1, help="Training steps of each agent.")] = 200_000,
    seed: Seed = 0,
    changes: Changes = None,
    as_json: Json = False,
) -> None:
    """Fit a shield, and train PPO on the perturbed quadcopter with it and without."""
    if out is None:
        names = (Path("runs", f"demo-{n}" if n > 1 else "demo") for n in itertools.count(1))
        out = next(name for name in names if not name.exists())
    elif (out / "run.json").exists():
        raise FileExistsError(f"{out} already holds a run; choose another --out")
    _require_writable(out)
    with working() as show:
        from safe_shield.cli.demo import run_demo

        result = run_demo(out, steps, seed, parse_settings(changes or []), show)
    table = side_by_side({name: result[name] for name in ("shielded", "unshielded")})
    finish(result, as_json, table, "", *(f"Wrote {path}" for path in result["files"]))


@app.command()
def fit(
    system: Annotated[str, Option(help=_SYSTEMS)] = "quadcopter",
    out: Annotated[Path, Option(help="The shield file to write.")] = Path("shield.shield"),
    agent: Annotated[
        Path | None,
        Option(help="A run's folder or a model's zip file, whose task the shield must allow."),
    ] = None,
    preset: Annotated[str, Option(help="default or paper.")] = "default",
    max_crash_rate: Annotated[
        float | None, Option(help="Share of exploring episodes that may crash, such as 0.002.")
    ] = None,
    budget: Annotated[float | None, Option(help="Seconds that the fit may take.")] = None,
    force: Annotated[bool, Option("--force", help="Replace an existing file.")] = False,
    seed: Seed = 0,
    changes: Changes = None,
    as_json: Json = False,
) -> None:
    """Learn a shield from a system's nominal simulator."""
    if out.is_dir():
        raise IsADirectoryError(f"{out} is a folder; give --out a file's name")
    if out.exists() and not force:  # It may hold feedback from the real system.
        raise FileExistsError(f"{out} exists; choose another --out, or pass --force")
    _require_writable(out.parent)
    keywords: dict[str, Any] = {"preset": preset, "seed": seed, "max_crash_rate": max_crash_rate}
    keywords |= parse_settings(changes or []) | ({} if budget is None else {"budget": budget})
    with working() as show:
        from safe_shield.cli.summary import summarize
        from safe_shield.fit import fit_shield

        fit_shield(find_system(system), agent=agent, progress=show, **keywords).save(out)
    facts, lines = summarize(out)
    finish(facts, as_json, *lines)


@app.command()
def train(
    out: Annotated[Path, Option(help="The run's folder.")] = Path("runs/train"),
    shield: Annotated[Path | None, Option(help="A shield file. A copy of it adapts.")] = None,
    no_shield: Annotated[bool, Option("--no-shield", help="Train unshielded.")] = False,
    resume: Annotated[bool, Option("--resume", help="Go on with the run in --out.")] = False,
    algorithm: Annotated[str | None, Option(help="ppo (default), sac or td3.")] = None,
    steps: Annotated[int | None, Option(min=1, help="Total to reach. Default: 300000.")] = None,
    system: KnownSystem = None,
    env: RealEnv = None,
    task: Task = None,
    penalty: Annotated[float | None, Option(help="Taken off the reward at a hand-over.")] = None,
    after_recovery: Annotated[str | None, Option(help="end (default) or resume.")] = None,
    look_ahead: LookAhead = None,
    correct: Correct = None,
    correction_penalty: CorrectionPenalty = None,
    expand_every: Annotated[
        int | None, Option(min=1, metavar="STEPS", help="Grow the safe region so often.")
    ] = None,
    seed: Annotated[int | None, Option(min=0, help="Seed of all random numbers.")] = None,
    as_json: Json = False,
) -> None:
    """Train an agent. Ctrl-C saves the agent and the shield, and --resume goes on from them."""
    if (shield is not None) + no_shield + resume != 1:
        raise ValueError("pass one of --shield FILE (made by `fit`), --no-shield and --resume")
    from safe_shield import agents
    from safe_shield.agents.checkpoint import RunRecord

    earlier = RunRecord.load(out) if resume else RunRecord(algorithm or "ppo")
    if algorithm not in (None, earlier.algorithm):
        raise ValueError(f"the run in {out} uses {earlier.algorithm}; leave out --algorithm")
    given = {
        "steps": steps,
        "seed": seed,
        "penalty": penalty,
        "after_recovery": after_recovery,
        "look_ahead": look_ahead,
        "correct": correct,
        "correction_penalty": correction_penalty,
        "expand_every": expand_every,
    }
    options: dict[str, Any] = {"steps": 300_000, "seed": 0} | earlier.options
    options |= _given(system=system, env=env, task=task, **given)
    if "system" not in options:
        options["system"] = usual_system(shield, options.get("env"))
    with working() as show:
        found = find_system(options["system"])
        record = agents.train(
            find_env(options.get("env"), options.get("task"), options["system"], found),
            found,
            _load(shield, options["system"]) if shield else None,
            algorithm=earlier.algorithm,
            folder=out,
            resume=resume,
            options=options,
            progress=lambda done: show("Training", done / options["steps"]),
            **{name: options[name] for name in given if name in options},
        ).record
    result = {"steps": record.steps, **record.totals, "final_training_return": record.recent_return}
    table = side_by_side({record.algorithm: result})
    finish(result | {"folder": str(out)}, as_json, table, f"The run is in {out}")


def _given(**options: Any) -> dict[str, Any]:
    return {name: value for name, value in options.items() if value is not None}


@app.command()
def evaluate(
    run: Annotated[Path, Argument(help="A folder that `train` or `demo` wrote.")],
    shield: Annotated[Path | None, Option(help="A shield file, in place of the run's.")] = None,
    episodes: Annotated[int, Option(min=2, help="Episodes of each kind.")] = 50,
    system: KnownSystem = None,
    env: RealEnv = None,
    task: Task = None,
    look_ahead: LookAhead = None,
    correct: Correct = None,
    correction_penalty: CorrectionPenalty = None,
    seed: Seed = 0,
    as_json: Json = False,
) -> None:
    """Run a trained agent on new episodes, with the shield on and off."""
    from safe_shield import agents
    from safe_shield.agents.checkpoint import SHIELD, RunRecord, load_agent

    record = RunRecord.load(run)
    options = record.options | _given(
        system=system, env=env, task=task, look_ahead=look_ahead, correct=correct
    )
    shield = shield or (run / SHIELD if record.shielded else None)
    name = options.get("system") or usual_system(shield, options.get("env"))
    with working() as show:
        show("Evaluating", 0.0)
        found = find_system(name)
        result = agents.evaluate(
            load_agent(run),
            find_env(options.get("env"), options.get("task"), name, found),
            found,
            _load(shield, name) if shield else None,
            episodes=episodes,
            seed=seed,
            after_recovery=options.get("after_recovery", "end"),
            look_ahead=options.get("look_ahead", False),
            correct=options.get("correct", False) and look_ahead is not False,
            correction_penalty=correction_penalty or 0.0,
        )
        show("Evaluating", 1.0)
    finish(result, as_json, side_by_side({k.replace("_", " "): v for k, v in result.items()}))


@app.command()
def plot(
    shield: ShieldFile,
    out: Annotated[Path, Option(help="Folder for the pictures.")] = Path("runs/plots"),
    system: KnownSystem = None,
    entries: Annotated[
        tuple[int, int] | None,
        Option("--slice", help="Also draw Γ_d over these two entries of the state."),
    ] = None,
    at: Annotated[
        str | None, Option(help="The slice's other entries, as 0,0,2,... Default: a start.")
    ] = None,
    ranges: Annotated[str | None, Option(help="The slice's extent: xlow,xhigh,ylow,yhigh.")] = None,
    as_json: Json = False,
) -> None:
    """Draw a shield's safe region, its three DSAFs, its embedding, and what its twin has found."""
    if entries is None and (at or ranges):
        raise ValueError("--at and --ranges describe a slice; pass --slice I J too")
    with working():
        from safe_shield import plots

        loaded = _load(shield, system)
        figures = {
            out / "safe_region.png": plots.plot_safe_region(loaded),
            out / "adaptation.png": plots.plot_adaptation(loaded),
            out / "embedding.png": plots.plot_embedding(loaded),
        }
        if loaded.twin is not None and loaded.twin.estimate is not None:
            figures[out / "twin.png"] = plots.plot_twin(loaded)
        if entries is not None:
            state = parse_numbers("--at", at) if at else start_of(loaded.system)
            ends = parse_numbers("--ranges", ranges) if ranges else []
            if len(ends) not in (0, 4):
                raise ValueError(f"--ranges takes four numbers, got {ranges!r}")
            spans = [ends[:2], ends[2:]] if ends else None
            figures[out / "slice.png"] = plots.plot_slice(loaded, entries, state, ranges=spans)
        _require_writable(out)
        for path, figure in figures.items():
            figure.savefig(path, dpi=130)
    finish({"files": list(figures)}, as_json, *(f"Wrote {path}" for path in figures))


@app.command()
def export(
    shield: ShieldFile,
    out: Annotated[
        Path, Option(help="The file to write: a C header if it ends in .h, or else ONNX.")
    ] = Path("shield.onnx"),
    system: KnownSystem = None,
    as_json: Json = False,
) -> None:
    """Write a shield, as adapted so far, to a C header or an ONNX file: from features to Γ_d."""
    if out.is_dir() or (out.exists() and out.samefile(shield)):
        raise ValueError(f"{out} is a folder or the shield itself; give --out a new file's name")
    with working():
        loaded = _load(shield, system)
        loaded.export(out)
    finish(
        {"path": str(out), "threshold": loaded.threshold},
        as_json,
        f"Wrote {out}. Hand over where safety <= {loaded.threshold:.6f}.",
        "The feature map, the look-ahead and adaptation stay behind.",
    )


@app.command()
def info(
    shield: ShieldFile,
    system: Annotated[str | None, Option(help=f"Check the file against it: {_SYSTEMS}")] = None,
    csv: Annotated[Path | None, Option(help="Also write the log of recoveries here.")] = None,
    as_json: Json = False,
) -> None:
    """Show a shield's report from simulation, its twin, and the real system's record so far."""
    with working():
        from safe_shield.cli.summary import summarize

        facts, lines = summarize(shield)
        if system or csv:
            log = _load(shield, system).feedback
        if csv:
            log.to_csv(csv)
    finish(facts, as_json, *lines)


def _say(kind: str, message: object) -> None:
    print(f"safe-shield: {kind}: {' '.join(str(message).split())}", file=sys.stderr)


def main(arguments: list[str] | None = None) -> None:
    """Run the command. A user's mistake gets one line; SAFE_SHIELD_DEBUG=1 gives its traceback."""
    arguments = sys.argv[1:] if arguments is None else arguments
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: _say("warning", message)
        try:
            status = app(arguments or ["--help"], prog_name="safe-shield", standalone_mode=False)
        except (KeyboardInterrupt, typer.Abort):
            status = 130
        except Exception as error:
            usage = hasattr(error, "format_message")  # Typer's own errors have no public base.
            expected = ValueError | OSError | ImportError | gym.error.Error
            if os.environ.get("SAFE_SHIELD_DEBUG") or not (usage or isinstance(error, expected)):
                raise
            _say("error", _explain(error))
            status = 2 if usage else 1
    if status == 130:
        _say("stopped", "a run that had begun training is saved; `train --resume` goes on with it")
    sys.exit(status or 0)


def _explain(error: Any) -> str:
    if hasattr(error, "format_message"):
        return f"{error.format_message()} See --help."
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}; check the path"
    return " ".join([str(error), *getattr(error, "__notes__", [])])
