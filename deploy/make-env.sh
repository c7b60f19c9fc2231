#!/bin/sh
# Gives each secret of compose.yaml a random value in .env. Those that are there already stay.
set -eu
cd "$(dirname "$0")"
umask 077
touch .env
[ -z "$(tail -c 1 .env)" ] || echo >>.env

for name in GRAFANA_ADMIN_PASSWORD WEB_TOKEN INFLUXDB_ADMIN_PASSWORD INFLUXDB_TOKEN INFLUXDB_GRAFANA_PASSWORD \
    MQTT_AGENT_PASSWORD MQTT_METERS_PASSWORD MQTT_WEATHER_PASSWORD MQTT_OPERATOR_PASSWORD \
    MQTT_VIEWER_PASSWORD MQTT_DEMO_PASSWORD; do
    grep -q "^$name=" .env || echo "$name=$(od -An -N16 -tx1 /dev/urandom | tr -d ' \n')" >>.env
done
echo "The passwords are in $PWD/.env"
