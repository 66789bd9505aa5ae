"""Streams of which only the newest value matters."""
