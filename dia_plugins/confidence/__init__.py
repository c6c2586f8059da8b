"""q-values at every level and for every label, and the one protein grouping."""
