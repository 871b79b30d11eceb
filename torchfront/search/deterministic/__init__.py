"""The search beside the paper's steps: where scouts go, and how much each kind gets."""
