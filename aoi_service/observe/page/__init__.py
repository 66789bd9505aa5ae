"""The live page: its files, and the two routes that feed it. Those are no public API."""
