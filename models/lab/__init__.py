"""The papers' laboratory. Nothing here is imported unless a command or the config asks for it."""
