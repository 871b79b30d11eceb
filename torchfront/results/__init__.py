"""Choosing among members, and showing them."""
