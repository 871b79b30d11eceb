"""Our proposers for training on minibatches or with noise."""
