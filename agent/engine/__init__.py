"""From closed slots to forecasts, with the calendar, weather, sensors and groups that the models need."""
