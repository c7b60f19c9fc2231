"""Training the shared network."""
