"""Checks that look for conditions which need a person, and the hysteresis that makes alerts of them."""
