"""The ``gave-xp`` command."""

import sys
from collections.abc import Sequence

from ._arguments import parse
from ._console import BAD_INPUT, CLOSED_PIPE, INTERRUPTED, complain, discard


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line.

    Parameters
    ----------
    argv : sequence of str, optional
        The arguments after the program's name; by default those of this process.

    Returns
    -------
    int
        The exit status: 0 for success, 1 for a problem not solved or a check failed, 2 for bad input, 130 after an
        interrupt, and 141 if standard output is a pipe that was closed.
    """
    try:
        return _run(sys.argv[1:] if argv is None else argv)
    except BrokenPipeError:  # the reader, such as `head`, has gone
        discard(sys.stdout)
        return CLOSED_PIPE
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


def _run(argv: Sequence[str]) -> int:
    try:
        args = parse(argv)
    except SystemExit as stop:  # argparse has printed the help or the complaint
        sys.stdout.flush()  # a closed pipe shows only now
        return int(stop.code or 0)
    return args.run(args)
