"""The link to Skyline: its menu items, and the way back into a document."""
