"""Units of power and energy. Case matters only where it tells milli from mega."""

POWER_PER_KW = {"W": 1e3, "kW": 1.0, "MW": 1e-3, "mW": 1e6}
ENERGY_PER_KWH = {
    "kWh": 1.0,
    "Wh": 1e3,
    "MWh": 1e-3,
    "mWh": 1e6,
    "Wmin": 6e4,
    "Ws": 3.6e6,
    "J": 3.6e6,
    "kJ": 3.6e3,
    "MJ": 3.6,
}
_SPELLINGS = {"watt": "W", "watts": "W", "wm": "Wmin", "wattmin": "Wmin", "wattminute": "Wmin", "wattminutes": "Wmin"}


def divisor(unit: str, units: dict[str, float]) -> float:
    """What a value in this unit is divided by to give kW or kWh."""
    plain = "".join(character for character in unit if character.isalpha())
    plain = _SPELLINGS.get(plain.lower(), plain)
    matches = [plain] if plain in units else [name for name in units if name.lower() == plain.lower()]
    if len(matches) != 1:
        raise ValueError(f"the unit {unit!r} does not suit this kind: use one of {', '.join(units)}")
    return units[matches[0]]
