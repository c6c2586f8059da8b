"""Mass error, retention time and peak width, as a study shows them; alignment of its runs."""
