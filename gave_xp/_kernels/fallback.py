"""What happens if a compiled kernel cannot be built: all of them are switched off, with one warning.

The loops reach into Numba's low-level interface, which any release of it may change. Solves then go on through the
array-API code that defines the kernels.
"""

import traceback
import warnings
from pathlib import Path

_PACKAGE = Path(__file__).parent.parent
_COMPILED = Path(__file__).parent / "cpu"
_COMPILERS = {"numba", "llvmlite"}

is_switched_off = False


def recover_from(error: Exception) -> bool:
    """If building a kernel raised `error`, switch the kernels off and return true: the work can then be done again."""
    global is_switched_off
    if not _arose_in_building(error):
        return False
    if not is_switched_off:
        is_switched_off = True
        reason = str(error).strip().partition("\n")[0]
        warnings.warn(
            f"gave_xp could not build its compiled loops ({type(error).__name__}: {reason}), and goes on without "
            "them. Answers are as good, but come slower. Another version of Numba may cure it.",
            RuntimeWarning,
            stacklevel=2,
        )
    return True


def _arose_in_building(error: Exception) -> bool:
    """Whether the innermost code of ours is a compiled module's, and was being loaded or was calling the compiler."""
    frames = traceback.extract_tb(error.__traceback__)
    ours = [index for index, frame in enumerate(frames) if Path(frame.filename).is_relative_to(_PACKAGE)]
    if not ours or not Path(frames[ours[-1]].filename).is_relative_to(_COMPILED):
        return False
    is_loading = any(frames[index].name == "<module>" for index in ours)
    is_compiling = any(_COMPILERS & set(Path(frame.filename).parent.parts) for frame in frames[ours[0] :])
    return is_loading or is_compiling or isinstance(error, ImportError)
