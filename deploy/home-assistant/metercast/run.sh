#!/bin/sh
# The add-on's start. The variables' defaults are what the Supervisor provides.
set -eu
config="${ADDON_CONFIG:-/config}/metercast.toml"
export METERCAST_HOME_ASSISTANT__URL="${ADDON_CORE:-http://supervisor/core}"
export METERCAST_HOME_ASSISTANT__TOKEN="${SUPERVISOR_TOKEN:?the Supervisor has given no token}"
export METERCAST_STATE_DIR="${ADDON_DATA:-/data}/state"
export METERCAST_WEB__LISTEN="${ADDON_LISTEN:-0.0.0.0:8420}"
export METERCAST_WEB__INGRESS="${ADDON_INGRESS:-172.30.32.2}"

trap 'exit 0' TERM INT
until [ -e "$config" ] || metercast init --home-assistant "$METERCAST_HOME_ASSISTANT__URL" --out "$config"; do
    echo "Trying again in a minute." >&2
    sleep 60 &
    wait $!
done
exec metercast run -c "$config"
