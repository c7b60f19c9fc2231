"""Choosing whose forecast it is."""

from typing import Any

import voluptuous as vol
from homeassistant.config_entries import ConfigFlow, ConfigFlowResult


class MetercastFlow(ConfigFlow, domain="metercast"):
    async def async_step_user(self, user_input: dict[str, Any] | None = None) -> ConfigFlowResult:
        if user_input:
            await self.async_set_unique_id(user_input["entity_id"])
            self._abort_if_unique_id_configured()
            return self.async_create_entry(title=user_input["entity_id"], data=user_input)
        sensors = [
            state.entity_id
            for state in self.hass.states.async_all("sensor")
            if state.entity_id.endswith("today") and {"detailedForecast", "issued"} <= state.attributes.keys()
        ]
        if not sensors:
            return self.async_abort(reason="no_forecast")
        schema = vol.Schema({vol.Required("entity_id", default=sensors[0]): vol.In(sensors)})
        return self.async_show_form(step_id="user", data_schema=schema)
