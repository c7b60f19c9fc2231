"""One module a command, each with a function `command`. Heavy libraries are imported inside that function."""
