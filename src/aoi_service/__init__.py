"""Keeps a remote value as fresh as the link allows, with no rate to tune."""
