"""Result folders: tables for people, and files that Skyline imports."""
