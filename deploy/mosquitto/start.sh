#!/bin/sh
# Starts the container's broker with the config beside this file. Passwords come from the environment, and from the
# name:password lines of a file `users`, if there is one.
set -eu
here=$(dirname "$0")
users="metercast:$MQTT_AGENT_PASSWORD
meters:$MQTT_METERS_PASSWORD
weather:$MQTT_WEATHER_PASSWORD
operator:$MQTT_OPERATOR_PASSWORD
viewer:$MQTT_VIEWER_PASSWORD
demo:$MQTT_DEMO_PASSWORD"
umask 077
mkdir -p /etc/mosquitto
cd /etc/mosquitto
rm -f mosquitto.conf acl passwords

# Compose decides which address of the host leads here.
sed 's/^listener 1883 .*/listener 1883/' "$here/mosquitto.conf" >mosquitto.conf
cat "$here/acl" >acl
echo "$users" >passwords
[ ! -f "$here/users" ] || tr -d '\r' <"$here/users" | sed -n '/^[^#].*:/p' >>passwords
mosquitto_passwd -U passwords
chown -R mosquitto:mosquitto /etc/mosquitto /var/lib/mosquitto

exec mosquitto -c /etc/mosquitto/mosquitto.conf
