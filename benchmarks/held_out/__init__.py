"""One early-stopped torchfront run against early-stopped peers, on rows that none of them saw."""
