"""What a receiver and a sender cost, as ratios to peers measured in the same run."""
