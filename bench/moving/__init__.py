"""The default policy on links whose rate and delay move, in virtual time."""
