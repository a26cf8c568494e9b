"""The kernels as they are defined: against the array API, for every backend."""
