"""Day-ahead bids: when they are due, freezing them, and what they would have cost."""
