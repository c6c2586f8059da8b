"""Scans and a library in, chromatograms out: the first half of DIA-NN (Demichev et al. 2020)."""
