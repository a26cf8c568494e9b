"""Benchmarks of gave_xp. Run ``python -m benchmarks --help``."""
