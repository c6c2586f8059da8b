"""Peak features, classifiers and q-values, after DIA-NN; see docs/scoring.md."""
