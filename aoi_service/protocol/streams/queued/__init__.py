"""Streams of which every value matters, and the order that each queue gives them."""
