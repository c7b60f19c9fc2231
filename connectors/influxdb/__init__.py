"""Reaching InfluxDB, and querying it."""
