"""The MAVLink bridge. docs/mavlink.md describes it, and only `bridge` and `ports` do I/O."""
