"""A study on disk in parts, its checkpoints, and the workers that take those parts."""
