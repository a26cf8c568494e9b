"""Quicker ways through the methods: `cpu` in Numba and `cuda` in CUDA C, beside their `reference`. `choose` picks."""
