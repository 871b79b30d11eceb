"""Measurements of torchfront beside other methods. Run them from the repository root."""
