"""One stream on simulated links, beside the best fixed setting in hindsight."""
