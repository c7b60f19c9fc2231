"""`metercast init`: from what a broker carries to a config."""
