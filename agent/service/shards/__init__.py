"""Several agents side by side, each with its own sites, topics and state folder."""
