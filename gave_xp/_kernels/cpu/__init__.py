"""Numba loops over bare arrays, and their threads. Every module but `threads` imports Numba: load it on first use."""
