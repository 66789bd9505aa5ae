"""One peer, across its links and reconnections: a sender, a receiver or a subscriber."""
