"""Where work runs, how far it is, and how it goes on after an interruption."""
