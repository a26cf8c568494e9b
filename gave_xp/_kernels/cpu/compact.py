"""A way to shorten the compiling of loops that are vectorised by hand, or are too short to gain from it."""

from typing import Any

import numba
from numba.extending import intrinsic


@intrinsic
def compile_compactly(typing_context: Any) -> Any:
    """Keep LLVM from unrolling the calling function's loops, and from vectorising any that would need a tail.

    It does nothing at run time. An inlined function follows its caller, so both must ask.
    """

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.function.attributes.add("optsize")

    return numba.void(), generate
