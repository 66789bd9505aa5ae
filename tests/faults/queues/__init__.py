"""Seeded faults around queued and expiring values."""
