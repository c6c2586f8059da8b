"""Interference-corrected quantities, protein groups and protein quantities; see docs/scoring.md."""
