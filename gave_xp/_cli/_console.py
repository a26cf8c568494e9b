"""What the command tells its caller: text on any console, and an exit status."""

import sys
import unicodedata
from typing import TextIO

SUCCESS, FAILURE, BAD_INPUT, INTERRUPTED = 0, 1, 2, 130

_ASCII = {"−": "-", "–": "-", "‖": "||", "≤": "<=", "≥": ">=", "×": "x", "∞": "inf", "→": "->", "…": "...", "²": "^2"}


def say(text: str = "", stream: TextIO | None = None) -> None:
    """Print a line, respelling what the console cannot encode."""
    stream = stream or sys.stdout
    encoding = getattr(stream, "encoding", None) or "utf-8"
    print("".join(_spelling(character, encoding) for character in text), file=stream, flush=True)


def complain(message: str) -> None:
    """Report an error in the form that argparse uses for its own."""
    say(f"gave-xp: error: {message}", sys.stderr)


def _spelling(character: str, encoding: str) -> str:
    try:
        character.encode(encoding)
    except UnicodeEncodeError:
        if "SUBSCRIPT" in unicodedata.name(character, ""):
            return "_" + _spelling(unicodedata.normalize("NFKC", character), encoding)
        return _ASCII.get(character) or character.encode("ascii", "backslashreplace").decode()
    return character
