"""Single-objective optimizers, which proposers run on scalarizations of the objectives."""
