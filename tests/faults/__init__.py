"""Seeded schedules of faults, played against the two state machines in virtual time."""
