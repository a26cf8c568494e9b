"""The ``gave-xp`` command."""

import os
import sys
from collections.abc import Sequence

from ._arguments import parse
from ._console import BAD_INPUT, INTERRUPTED, complain


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line.

    Parameters
    ----------
    argv : sequence of str, optional
        The arguments after the program's name; by default those of this process.

    Returns
    -------
    int
        The exit status: 0 for success, 1 for a problem not solved or a check failed, 2 for bad input.
    """
    try:
        args = parse(sys.argv[1:] if argv is None else argv)
    except SystemExit as stop:  # argparse has printed the help or the complaint
        return int(stop.code or 0)
    try:
        return args.run(args)
    except BrokenPipeError:
        # The reader, such as `head`, has gone. Without this, Python fails again as it flushes on exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return INTERRUPTED
    except KeyboardInterrupt:
        complain("interrupted")
        return INTERRUPTED
    except OSError as error:
        complain(f"{error.filename}: {error.strerror}" if error.filename else str(error))
    except MemoryError as error:
        complain(f"out of memory. {error}".strip())
    except (ImportError, RuntimeError, TypeError, ValueError) as error:
        complain(str(error))
    return BAD_INPUT
