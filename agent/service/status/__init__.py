"""`metercast status`: checks that work from outside the agent, and change nothing."""
