"""Searching the settings of a model."""
