"""The `safe-shield` command. It imports the heavy libraries only once a subcommand needs them."""

from safe_shield.cli.app import main

__all__ = ["main"]
