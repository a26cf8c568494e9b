"""Read problems from MATLAB, NumPy, Matrix Market and text files, and write solutions.

A file that is damaged, or that can be read in two ways, raises `ValueError` with the file's name, the line
where there is one, and the cause. A guess at a header or at row labels comes with a warning. Nothing is ever unpickled.
"""

from ._open import read_array
from ._problem import read_problem
from ._write import write_array

__all__ = ["read_array", "read_problem", "write_array"]
