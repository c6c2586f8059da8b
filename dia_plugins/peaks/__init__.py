"""Baselines, boundaries, areas and measures of shape, which several steps share."""
