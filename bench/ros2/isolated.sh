#!/bin/sh
# Runs a command with only a loopback interface and a /dev/shm of its own, so that no DDS traffic
# reaches anything else.
[ "$(id -u)" = 0 ] || user=--map-root-user
exec unshare $user --net --mount sh -ec 'ip link set lo up; mount -t tmpfs shm /dev/shm; exec "$@"' sh "$@"
