"""What the command tells its caller: text on any console, and an exit status."""

import os
import sys
import unicodedata
from typing import TextIO

SUCCESS = 0
FAILURE = 1
BAD_INPUT = 2
# A shell reports a program that a signal has ended as 128 plus the signal's number.
INTERRUPTED = 130  # SIGINT
CLOSED_PIPE = 141  # SIGPIPE

_ASCII = {"−": "-", "–": "-", "‖": "||", "≤": "<=", "≥": ">=", "×": "x", "∞": "inf", "→": "->", "…": "...", "²": "^2"}


def say(text: str = "", stream: TextIO | None = None) -> None:
    """Print a line, respelling what the console cannot encode."""
    stream = stream or sys.stdout
    encoding = getattr(stream, "encoding", None) or "utf-8"
    print("".join(_spelling(character, encoding) for character in text), file=stream, flush=True)


def remark(text: str) -> None:
    """Print a line on standard error. If nobody reads that any more, the work goes on all the same."""
    try:
        say(text, sys.stderr)
    except BrokenPipeError:
        discard(sys.stderr)


def complain(message: str) -> None:
    """Report an error in the form that argparse uses for its own."""
    remark(f"gave-xp: error: {message}")


def discard(stream: TextIO) -> None:
    """Point a closed pipe at the null device. Without this, Python fails again as it flushes on exit."""
    null = os.open(os.devnull, os.O_WRONLY)
    os.dup2(null, stream.fileno())
    os.close(null)


def _spelling(character: str, encoding: str) -> str:
    try:
        character.encode(encoding)
    except UnicodeEncodeError:
        if "SUBSCRIPT" in unicodedata.name(character, ""):
            return "_" + _spelling(unicodedata.normalize("NFKC", character), encoding)
        return _ASCII.get(character) or character.encode("ascii", "backslashreplace").decode()
    return character
