"""The progress bar that a fit shows by itself, in a terminal or a notebook."""

import contextlib
import sys
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from typing import Literal

from tqdm import tqdm

Progress = Callable[[str, float], None]

# Rough shares of a fit's time, in order.
_SCOUTING = {"Training a scout": 40.0}
_SEARCH = {"Searching for a backup": 50.0, "Trying the backup": 12.0}
_TRAINING = {
    "Training a backup": 200.0,
    "Trying the learned backup": 20.0,
    "Improving it": 100.0,
    "Trying it again": 20.0,
}
_STAGES = {
    "Exploring": 40.0,
    "Following the agent": 15.0,
    "Labelling": 2.0,
    "Embedding": 6.0,
    "Training the mapping": 14.0,
    "Calibrating": 28.0,
    "Resuming": 10.0,
    "Checking the task": 5.0,
    "Trying each mode": 20.0,
    "Comparing": 5.0,
}
_IN_ORDER = [*_SCOUTING, *_SEARCH, *_TRAINING, *_STAGES]


def shown(
    progress: Progress | Literal[False] | None, *, searches: bool
) -> AbstractContextManager[Progress]:
    """Return a context with the user's function, or with none for False, or by default with a bar."""
    if progress is None:
        return progress_bar(searches)
    return contextlib.nullcontext(progress or (lambda *_: None))


@contextlib.contextmanager
def progress_bar(searches: bool) -> Iterator[Progress]:
    """Yield a function (stage, share done) that draws one bar with an estimate, or in a pipe nothing."""
    stages = _SEARCH | _STAGES if searches else _STAGES
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    layout = "{desc:<24}{percentage:3.0f}% |{bar:30}| {elapsed}, about {remaining} left"
    with tqdm(
        desc="Checking",
        total=sum(stages.values()),
        bar_format=layout,
        disable=not watched,
        delay=0.5,
        smoothing=0,
        miniters=0,
    ) as bar:

        def show(stage: str, share: float) -> None:
            bar.set_description_str(stage, refresh=False)
            nonlocal stages
            if stage in _SCOUTING | _TRAINING and stage not in stages:  # Only now is it known to come.
                wanted = stages | (_SCOUTING if stage in _SCOUTING else _TRAINING)
                stages = {name: wanted[name] for name in _IN_ORDER if name in wanted}
                bar.total = sum(stages.values())
            if stage in stages:
                earlier = sum(list(stages.values())[: list(stages).index(stage)])
                bar.update(max(earlier + share * stages[stage] - bar.n, 0))

        yield show
        show("Comparing", 1.0)
        show("Fitted", 1.0)
