"""What every model is built on: its contract, the window that it sees, its state and the fleet's history."""
