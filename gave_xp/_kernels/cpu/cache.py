"""Numba's disk cache, keyed on all the source that a loop depends on, and checked before it is loaded.

Numba itself notices a change only to the file of the function that it caches, and trusts whatever it reads back. It
names its files after the function. So each signature is compiled from a copy of the function whose name holds the key.
"""

import contextlib
import functools
import hashlib
import re
import sys
import types
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numba

# A loop can use only its module's globals, so imports within functions do not count. Parsing would be far slower.
_RELATIVE_IMPORT = re.compile(r"^from (\.+)([\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)


def compiled(function: Any, signature: tuple[Any, ...], **options: Any) -> Any:
    """A dispatcher that holds the function's code for one signature: from the disk, or else compiled and saved."""
    path = Path(function.__code__.co_filename)
    source = source_key(path)
    variant = _digest(f"{signature} {sys.version} {numba.__version__} {numba.config.BOUNDSCHECK}".encode())
    copy = types.FunctionType(
        function.__code__, function.__globals__, None, function.__defaults__, function.__closure__
    )
    name = function.__name__.strip("<>")
    copy.__qualname__ = f"{name}.{source}.{variant}"
    try:
        dispatcher = numba.njit(copy, cache=True, **options)
    except RuntimeError:  # no folder is writable
        return numba.njit([signature], **options)(copy)

    folder = Path(dispatcher.stats.cache_path)
    stem = f"{path.stem}.{copy.__qualname__}"
    seal = folder / f"{stem}.crc"
    if not _is_intact(folder, stem, seal):
        _remove(folder.glob(f"{stem}*"))
    try:
        dispatcher.compile(signature)
        if dispatcher.stats.cache_misses:
            seal.write_bytes(_checksum(folder, stem))
            _remove(file for file in folder.glob(f"{path.stem}.{name}[.-]*") if _is_stale(file, source))
    except OSError:  # the disk is full, or the files are another user's
        if not dispatcher.signatures:
            return numba.njit([signature], **options)(copy)
    return dispatcher


@functools.cache
def source_key(path: Path) -> str:
    """A digest of a module and of all that it imports from its package, directly or not."""
    found = {path}
    waiting = [path]
    while waiting:
        imported = _read(waiting.pop())[1] - found
        found |= imported
        waiting += imported
    return _digest("".join(_read(file)[0] for file in sorted(found)).encode())


@functools.cache
def _read(path: Path) -> tuple[str, frozenset[Path]]:
    """A module's digest, and the files that its relative imports name."""
    try:
        source = path.read_bytes()
    except OSError:  # in an archive or a frozen program, Numba keys its cache on the whole of that
        return "", frozenset()
    imported = set()
    for dots, module, names in _RELATIVE_IMPORT.findall(source.decode()):
        base = path.parents[len(dots) - 1].joinpath(*module.split("."))
        if base.is_dir():
            uncommented = re.sub(r"#.*| as \w+", "", names)
            imported |= {_file_of(base / name) or _file_of(base) for name in re.findall(r"\w+", uncommented)}
        else:
            imported.add(_file_of(base))
    return _digest(source), frozenset(file for file in imported if file is not None)


def _file_of(module: Path) -> Path | None:
    return next((file for file in (module.with_suffix(".py"), module / "__init__.py") if file.is_file()), None)


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:12]


def _checksum(folder: Path, stem: str) -> bytes:
    return b" ".join(b"%d" % zlib.crc32(file.read_bytes()) for file in sorted(folder.glob(f"{stem}*.nb[ic]")))


def _is_intact(folder: Path, stem: str, seal: Path) -> bool:
    """Whether the files are as they were saved. Damaged machine code would load, and then crash or be wrong."""
    try:
        return seal.read_bytes() == _checksum(folder, stem)
    except OSError:
        return False


def _is_stale(file: Path, source: str) -> bool:
    return file.suffix in (".nbi", ".nbc", ".crc") and source not in file.name


def _remove(files: Iterator[Path]) -> None:
    for file in files:
        with contextlib.suppress(OSError):
            file.unlink()
