"""`profile-providers`: its flags, its file readers, and the run."""

import os
import shlex
import sys
from collections.abc import Sequence

from standardization._app.command.flags import PROGRAM, parse
from standardization._app.command.terminal import Terminal

__all__ = ["main"]
# A log announces the reading of a file only above this size. Smaller files are read quickly.
_SLOW_BYTES = 20_000_000


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    arguments = sys.argv[1:] if arguments is None else arguments
    terminal = Terminal()
    try:
        with terminal.listening():
            flags = parse(arguments)
            is_large = os.path.isfile(flags.file) and os.path.getsize(flags.file) > _SLOW_BYTES
            if is_large or sys.stderr.isatty():
                terminal.tell(f"Reading {flags.file}")
            from standardization._app.command.run import run  # takes seconds, so it comes second

            run(flags, shlex.join([PROGRAM, *arguments]), terminal)
    except KeyboardInterrupt:
        return 130
    except BrokenPipeError:
        terminal.abandon_stdout()
        return 141
    except (ValueError, OSError, MemoryError, RuntimeError) as error:
        terminal.report(error)
        return 2
    return 0
