"""The commands. Each is a Python call that the command line and the menu both use."""
