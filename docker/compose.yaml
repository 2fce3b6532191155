# cogmeter and Mosquitto on one Linux machine. See docs/deployment.md.
#
# For a hub and its broker, with no daemon:  docker compose up --build --detach hub
# To add homes: ./make-secrets.sh --homes ID..., then docker compose restart mosquitto
# After changing cogmeter.toml:  docker compose restart cogmeter
# To run another command:        docker compose exec cogmeter cogmeter streams
# To add a user: run ./make-secrets.sh NAME, list that secret twice below as the others are, and
#   give the user topics in mosquitto/acl.
# To open the broker to other machines: take 127.0.0.1 off the first `listener` line in
#   mosquitto/mosquitto.conf. Add TLS unless you trust the network.
# To move the console: change COGMETER_HTTP. The health check reads it, and fails if it is `off`.
#   Docker reports a stalled daemon as unhealthy, but restarts a container only when it exits.
name: cogmeter

x-confined: &confined
  # LSL finds streams by multicast and broadcast, which do not cross Docker's bridge.
  network_mode: host
  restart: unless-stopped
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  logging: {driver: local}  # which rotates its files

services:
  cogmeter:
    <<: *confined
    build: {context: .., dockerfile: docker/Dockerfile}
    command: [run, --config, /etc/cogmeter/cogmeter.toml]
    init: true
    depends_on: [mosquitto]
    environment:
      COGMETER_HTTP: 127.0.0.1:8750
      COGMETER_MQTT: mqtt://127.0.0.1:1883
      COGMETER_MQTT_USER: cogmeter
      COGMETER_MQTT_PASSWORD_FILE: /run/secrets/cogmeter
    secrets: [cogmeter]
    ulimits: {nofile: 16384}  # Each headset's LSL outlets hold dozens of descriptors.
    volumes:
      - ./cogmeter.toml:/etc/cogmeter/cogmeter.toml:ro
      - data:/var/lib/cogmeter

  hub:
    <<: *confined
    profiles: [hub]  # It starts only if it is named.
    build: {context: .., dockerfile: docker/Dockerfile}
    command: [hub]
    init: true
    depends_on: [mosquitto]
    environment:
      COGMETER_HTTP: 127.0.0.1:8751
      COGMETER_MQTT: mqtt://127.0.0.1:1883
      COGMETER_MQTT_USER: hub
      COGMETER_MQTT_PASSWORD_FILE: /run/secrets/hub
    secrets: [hub]
    volumes:
      - homes:/var/lib/cogmeter

  mosquitto:
    <<: *confined
    image: eclipse-mosquitto:2.0.22
    user: "1883:1883"
    entrypoint: [sh, /mosquitto/config/start.sh]
    secrets: [cogmeter, subscriber, hub]  # Each is a user, by that name.
    volumes:
      - ./mosquitto:/mosquitto/config:ro
      - ./secrets/homes:/run/homes:ro
      - ./secrets/tls:/run/tls:ro
      - broker:/mosquitto/data

secrets:
  cogmeter: {file: ./secrets/cogmeter}
  subscriber: {file: ./secrets/subscriber}
  hub: {file: ./secrets/hub}

volumes:
  data:
  homes:
  broker:
