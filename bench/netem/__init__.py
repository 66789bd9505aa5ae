"""Every contender across real `tc netem`, under one meter."""
