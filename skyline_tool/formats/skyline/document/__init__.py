"""Saved Skyline documents, read as the report that Skyline would export from them."""
