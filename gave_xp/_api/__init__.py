"""The front doors: each checks and loads its arguments, runs the driver and builds the result."""
