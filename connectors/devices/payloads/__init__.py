"""Pieces of a message: topics, documents, fields, numbers, units and times."""
