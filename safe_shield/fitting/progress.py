"""The progress bar that a fit shows by itself, in a terminal or a notebook."""

import contextlib
import sys
from collections.abc import Callable, Iterator

from tqdm import tqdm

Progress = Callable[[str, float], None]

# Rough shares of a fit's time, in order.
_SEARCH = {"Searching for a backup": 50.0, "Trying the backup": 12.0}
_STAGES = {
    "Exploring": 40.0,
    "Labelling": 2.0,
    "Embedding": 6.0,
    "Training the mapping": 14.0,
    "Calibrating": 28.0,
    "Resuming": 10.0,
}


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
            if stage in stages:
                earlier = sum(list(stages.values())[: list(stages).index(stage)])
                bar.update(max(earlier + share * stages[stage] - bar.n, 0))

        yield show
        show("Resuming", 1.0)
        show("Fitted", 1.0)
