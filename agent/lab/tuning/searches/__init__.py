"""Searches for the point of a space with the least error. They know nothing of networks."""
