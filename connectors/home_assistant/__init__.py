"""Home Assistant itself: its API, its recorder, its Energy dashboard, and what its entities know."""
