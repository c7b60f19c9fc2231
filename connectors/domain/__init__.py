"""The types and rules that every connector shares."""
