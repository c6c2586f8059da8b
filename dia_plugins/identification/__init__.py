"""Peptides from DIA runs, and library entries; see docs/identification.md."""
