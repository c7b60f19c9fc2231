"""The one path by which every windowed network is fed, fitted, saved and served."""
