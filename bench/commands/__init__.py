"""Commands and transfers, beside a vehicle's state."""
