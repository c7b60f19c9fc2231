"""What the mains measure, by which a voltage or a frequency without a name is known."""

VOLTS = ((207, 253), (108, 132))
HERTZ = ((49.5, 50.5), (59.5, 60.5))


def is_mains_voltage(value: float) -> bool:
    return any(least <= value <= most for least, most in VOLTS)
