"""The command line. Each command is a module with `add_arguments` and `execute`."""

import sys
from collections.abc import Sequence

__all__ = ["main"]


def main(argv: Sequence[str] | None = None) -> int:
    """Gives the exit status."""
    try:
        from cosmobambi.cli.entry import exit_status
    except KeyboardInterrupt:
        return 4
    return exit_status(list(sys.argv[1:] if argv is None else argv))
