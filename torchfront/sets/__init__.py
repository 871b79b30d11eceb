"""Members, and logic on their values: dominance, hypervolume and the cap."""
