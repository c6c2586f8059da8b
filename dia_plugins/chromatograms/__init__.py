"""What several steps do with chromatograms: clean, align, outline and score them."""
