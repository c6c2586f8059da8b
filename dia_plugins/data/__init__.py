"""The core types, and the arrays and compiled helpers that they rest on."""
