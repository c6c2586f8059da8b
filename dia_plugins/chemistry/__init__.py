"""Sequences, modifications, masses, fragments and decoys."""
