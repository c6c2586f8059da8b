"""Runs, spectra and protein sequences."""
