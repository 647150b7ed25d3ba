"""Learning from labelled bugs, and measuring how well a model ranks them."""
