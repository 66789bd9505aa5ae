"""What the MQTT and NATS connectors share."""
