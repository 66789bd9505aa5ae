"""What `--state-file` keeps across a restart. docs/state.md describes it."""
