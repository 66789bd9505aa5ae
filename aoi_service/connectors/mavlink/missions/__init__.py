"""The mission protocol, spoken locally at each end so that a mission crosses whole."""
