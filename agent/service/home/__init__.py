"""The agent at Home Assistant: its history at the start (`training`), and then what is new (`feed`, `news`)."""
