"""Values and gradients on the data: counted, repeatable, and shared over the ranks."""
