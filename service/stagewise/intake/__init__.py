"""Users' files: bytes to a table, and a table to patients."""
