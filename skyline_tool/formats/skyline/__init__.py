"""Skyline's reports and documents, as tables."""
