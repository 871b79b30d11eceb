"""From the user's arguments, or a checkpoint, to the parts of a run and its state."""
