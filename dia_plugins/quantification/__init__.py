"""Precursor and protein quantities; see docs/quantities.md."""
