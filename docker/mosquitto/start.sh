#!/bin/sh
# Starts Mosquitto with a user for each secret and each home.
# It wants its password and access files private.
set -eu
umask 077
mkdir -p /tmp/mosquitto
cat /mosquitto/config/acl >/tmp/mosquitto/acl
for secret in /run/secrets/* /run/homes/*; do
    [ -e "$secret" ] || continue  # There may be no home.
    password=$(cat "$secret")
    printf '%s:%s\n' "${secret##*/}" "${password:?$secret is empty: run make-secrets.sh}"
done >/tmp/mosquitto/passwords
mosquitto_passwd -U /tmp/mosquitto/passwords
exec mosquitto -c /mosquitto/config/mosquitto.conf
