"""Peptides from spectra: rescoring, error rates and library entries."""
