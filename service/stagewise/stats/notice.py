"""Kept for the names that were released here."""

from stagewise.moved import keep_moved_names

keep_moved_names(__name__)
