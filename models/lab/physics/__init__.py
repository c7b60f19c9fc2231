"""A room as one heat capacity behind one resistance (Zhang et al. 2026, §2.2.2)."""
