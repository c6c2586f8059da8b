"""Format results as tables, libraries and the files that Skyline imports."""
