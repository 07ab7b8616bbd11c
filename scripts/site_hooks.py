"""What MkDocs needs to draw the reference from the source: the settings, and where two packages live."""

from pathlib import Path
from typing import Any

import griffe

from safe_shield.settings import PRESETS

_ROOT = Path(__file__).parent.parent
_PLACE = "<!-- settings -->"


class InstalledLayout(griffe.Extension):
    """Puts `envs/` and `agents/` under `safe_shield`, as an installation does."""

    def on_package(self, *, pkg: griffe.Module, loader: griffe.GriffeLoader, **_: Any) -> None:
        if pkg.name != "safe_shield":
            return
        for path in sorted([*_ROOT.glob("envs/**/*.py"), *_ROOT.glob("agents/*.py")]):
            *folders, name = [
                part for part in path.relative_to(_ROOT).with_suffix("").parts if part != "__init__"
            ]
            parent = pkg[".".join(folders)] if folders else pkg
            shared: dict[str, Any] = {
                "lines_collection": loader.lines_collection,
                "modules_collection": loader.modules_collection,
            }
            parent.set_member(
                name, griffe.visit(name, path, path.read_text("utf-8"), parent=parent, **shared)
            )


def settings_tables() -> str:
    """Return a table for each group of settings. One that its docstring leaves out raises KeyError."""
    parts = []
    for label, group in vars(PRESETS["default"]).items():
        summary, attributes = griffe.Docstring(str(group.__doc__)).parse("google", warnings=False)
        meanings = {each.name: " ".join(each.description.split()) for each in attributes.value}
        paper = vars(getattr(PRESETS["paper"], label))
        rows = [
            f"| `{name}` | `{value!r}` | `{paper[name]!r}` | {meanings[name]} |"
            for name, value in vars(group).items()
        ]
        heading = f"## {summary.value.rstrip('.')}\n"
        parts += [
            heading,
            "| Setting | Default | In the paper's preset | Meaning |",
            "|---" * 4 + "|",
            *rows,
            "",
        ]
    return "\n".join(parts)


def on_page_markdown(markdown: str, **_: Any) -> str:
    return markdown.replace(_PLACE, settings_tables()) if _PLACE in markdown else markdown
