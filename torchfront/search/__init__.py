"""The search step: scouts that offer points to X̂. None of it is in the paper."""
