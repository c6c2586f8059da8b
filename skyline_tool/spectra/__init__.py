"""The edges of `skydia library`: runs and proteins in, spectra and tables out."""
