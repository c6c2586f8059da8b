"""Fragment intensities and retention from sequences, learned from the identified peptides."""
