"""Solar panels: telling them from other loads (`recognition`), and what the sun adds to their forecasts."""
