"""The experts that run by default, and the door for users' own."""
