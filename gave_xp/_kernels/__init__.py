"""The block step: `step` defines it against the array API, and `fused` gets the same iterates faster on a CPU."""
