# The agent with Mosquitto, InfluxDB 2 and Grafana. See docs/deployment.md.
#   ./make-env.sh && docker compose up -d --build

name: metercast

x-service: &service
  restart: unless-stopped
  security_opt: ["no-new-privileges:true"]
  logging: { driver: local } # rotates, unlike the default

x-metercast: &metercast
  <<: *service
  build:
    context: ..
    dockerfile: deploy/Dockerfile
    args:
      VARIANT: ${VARIANT:-cpu}
  init: true
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]

services:
  agent:
    <<: *metercast
    command: [run, -c, /etc/metercast/metercast.toml]
    environment:
      METERCAST_MQTT__PASSWORD: ${MQTT_AGENT_PASSWORD:?run ./make-env.sh}
      METERCAST_INFLUXDB__TOKEN: ${INFLUXDB_TOKEN:?run ./make-env.sh}
      METERCAST_WEB__LISTEN: 0.0.0.0:8420
      METERCAST_WEB__TOKEN: ${WEB_TOKEN:?run ./make-env.sh}
      METERCAST_OPEN_METEO__API_KEY: ${OPEN_METEO_API_KEY:-}
    ports: ["127.0.0.1:8420:8420"]
    volumes:
      - ./metercast.toml:/etc/metercast/metercast.toml:ro
      - state:/var/lib/metercast
    stop_grace_period: 1m # for the checkpoint of a large fleet
    depends_on: [mosquitto, influxdb]

  mosquitto:
    <<: *service
    image: eclipse-mosquitto:2.0
    entrypoint: [sh, /deploy/start.sh]
    environment:
      MQTT_AGENT_PASSWORD: ${MQTT_AGENT_PASSWORD:?run ./make-env.sh}
      MQTT_METERS_PASSWORD: ${MQTT_METERS_PASSWORD:?run ./make-env.sh}
      MQTT_WEATHER_PASSWORD: ${MQTT_WEATHER_PASSWORD:?run ./make-env.sh}
      MQTT_OPERATOR_PASSWORD: ${MQTT_OPERATOR_PASSWORD:?run ./make-env.sh}
      MQTT_VIEWER_PASSWORD: ${MQTT_VIEWER_PASSWORD:?run ./make-env.sh}
      MQTT_DEMO_PASSWORD: ${MQTT_DEMO_PASSWORD:?run ./make-env.sh}
    ports: ["${MQTT_ADDRESS:-127.0.0.1}:1883:1883"]
    volumes:
      - ./mosquitto:/deploy:ro
      - mosquitto:/var/lib/mosquitto

  influxdb:
    <<: *service
    image: influxdb:2.7
    environment:
      DOCKER_INFLUXDB_INIT_MODE: setup
      DOCKER_INFLUXDB_INIT_USERNAME: admin
      DOCKER_INFLUXDB_INIT_PASSWORD: ${INFLUXDB_ADMIN_PASSWORD:?run ./make-env.sh}
      DOCKER_INFLUXDB_INIT_ADMIN_TOKEN: ${INFLUXDB_TOKEN:?run ./make-env.sh}
      DOCKER_INFLUXDB_INIT_ORG: metercast
      DOCKER_INFLUXDB_INIT_BUCKET: energy
      DOCKER_INFLUXDB_INIT_RETENTION: 730d
      INFLUXDB_GRAFANA_PASSWORD: ${INFLUXDB_GRAFANA_PASSWORD:?run ./make-env.sh}
      INFLUXD_REPORTING_DISABLED: "true"
    ports: ["127.0.0.1:8086:8086"]
    volumes:
      - ./influxdb:/docker-entrypoint-initdb.d:ro
      - influxdb:/var/lib/influxdb2
      - influxdb-config:/etc/influxdb2
    healthcheck:
      test: [CMD, influx, ping, --host, "http://127.0.0.1:8086"]
      start_period: 2m

  grafana:
    <<: *service
    image: grafana/grafana:12.3.1
    cap_drop: [ALL]
    environment:
      GF_SECURITY_ADMIN_PASSWORD: ${GRAFANA_ADMIN_PASSWORD:?run ./make-env.sh}
      GF_ANALYTICS_REPORTING_ENABLED: "false"
      GF_ANALYTICS_CHECK_FOR_UPDATES: "false"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/fleet.json
      INFLUXDB_GRAFANA_PASSWORD: ${INFLUXDB_GRAFANA_PASSWORD:?run ./make-env.sh}
    ports: ["127.0.0.1:3000:3000"]
    volumes:
      - ./grafana/provisioning/datasources:/etc/grafana/provisioning/datasources:ro
      - ./grafana/provisioning/dashboards:/etc/grafana/provisioning/dashboards:ro
      - ./grafana/dashboards:/etc/grafana/dashboards:ro
      - grafana:/var/lib/grafana
    depends_on: [influxdb]

  demo:
    <<: *metercast
    profiles: [demo]
    entrypoint: [python, /etc/metercast/demo.py, /etc/metercast/metercast.toml]
    environment:
      METERCAST_MQTT__USER: demo
      METERCAST_MQTT__PASSWORD: ${MQTT_DEMO_PASSWORD:?run ./make-env.sh}
      METERCAST_INFLUXDB__TOKEN: ${INFLUXDB_TOKEN:?run ./make-env.sh}
    volumes:
      - ./demo.py:/etc/metercast/demo.py:ro
      - ./metercast.toml:/etc/metercast/metercast.toml:ro
    healthcheck: { disable: true }
    depends_on:
      agent: { condition: service_healthy }
      influxdb: { condition: service_healthy }

volumes:
  state:
  mosquitto:
  influxdb:
  influxdb-config:
  grafana:
