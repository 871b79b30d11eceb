"""What every layer uses: array types, bounds, budgets, settings, files and ranks."""
