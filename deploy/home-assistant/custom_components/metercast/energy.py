"""The forecast as the Energy dashboard asks for it."""

from datetime import datetime

from homeassistant.core import HomeAssistant


async def async_get_solar_forecast(hass: HomeAssistant, config_entry_id: str) -> dict[str, dict[str, float]] | None:
    """Wh by each hour's start, today and tomorrow."""
    if (entry := hass.config_entries.async_get_entry(config_entry_id)) is None:
        return None
    hours: dict[str, float] = {}
    for day in ("today", "tomorrow"):
        state = hass.states.get(entry.data["entity_id"].removesuffix("today") + day)
        for period in state.attributes.get("detailedForecast", ()) if state else ():
            hour = datetime.fromisoformat(period["period_start"]).replace(minute=0).isoformat()
            hours[hour] = round(hours.get(hour, 0) + 500 * period["pv_estimate"], 1)  # kW for half an hour
    return {"wh_hours": hours} if hours else None
