"""Training networks on a history, for `train`, `tune` and `backtest`."""
