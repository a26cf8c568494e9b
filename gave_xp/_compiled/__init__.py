"""Numba loops over bare arrays, and their threads. Every module but `team` imports Numba: load it on first use."""
