"""From one state to the next, and what a run writes on its way."""
