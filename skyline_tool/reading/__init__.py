"""Skyline reports, read once into a checked store."""
