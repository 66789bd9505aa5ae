"""The NATS sink, on real servers."""
