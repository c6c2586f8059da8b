"""The file formats that SkyDIA reads and writes."""
