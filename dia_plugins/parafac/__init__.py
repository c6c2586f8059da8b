"""Spectra from DIA runs by non-negative PARAFAC, after Buric et al. 2020.

See docs/methods/library.md.

The entry points are `calibration.calibrate`, `slices.deconvolve` and `components.merge`. They are
not imported here, so that a worker loads only what it uses.
"""
