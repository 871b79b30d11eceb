"""Physics-informed networks: the knee's distance from a known solution."""
