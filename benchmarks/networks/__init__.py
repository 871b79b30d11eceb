"""One torchfront run against sweeps of Adam runs, on neural networks, at equal wall time."""
