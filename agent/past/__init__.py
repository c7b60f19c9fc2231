"""Files and frames of past loads: reading them, and playing them to an engine or a broker."""
