"""The sink for a NATS JetStream key-value bucket."""
