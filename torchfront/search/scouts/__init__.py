"""The optimizers that move the deterministic search's scouts."""
