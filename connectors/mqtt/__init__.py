"""Speaking MQTT: subscribing, publishing, and a broker for sites that have none."""
