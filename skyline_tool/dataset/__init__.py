"""A study on disk, in parts that workers can take one at a time."""
