"""Peak features, classifiers and q-values, after DIA-NN; see docs/scoring.md.

The entry points are `study.score` for chromatograms and `classify.classify` for a feature table.
They are not imported here, so that a feature table is scored without loading Numba.
"""
