"""What offers points to the front beside the paper's steps, and how the work is divided."""
