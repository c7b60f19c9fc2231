"""What `metercast.agent` offers to Python programs, beside `backtest`."""
