"""Removal of systematic bias between runs, after Rudnick et al. 2014; see docs/normalization.md.

The entry point is `study.normalize`. It is not imported here, so that the settings load quickly.
"""
