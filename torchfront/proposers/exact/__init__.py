"""Our proposers for problems with exact gradients."""
