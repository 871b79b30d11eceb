"""The user's tensors and loaders, as batches that score and batches that train."""
