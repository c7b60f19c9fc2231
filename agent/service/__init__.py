"""The live agent. `core` is the state machine; `process` gives it sockets, threads and the time."""
