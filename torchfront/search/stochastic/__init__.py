"""The search for early stopping, and for models that draw noise, write buffers or have modes."""
