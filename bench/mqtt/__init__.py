"""The MQTT bridge, between two real brokers."""
