"""Twins of whole methods for a dense Ax − B|x| = b with m ≥ n. Each ends with `quick_test`.

`dense` has Newton's method, on the loops in `small`. `inverse` has Picard's, for one matrix and many b in turn.
"""
