"""The command line. Each command is a module with `add_arguments` and `execute`."""

from cosmobambi.cli.entry import main

__all__ = ["main"]
