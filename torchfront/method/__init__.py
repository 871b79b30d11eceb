"""The paper's method, and nothing else. Begin with ``algorithm``."""
