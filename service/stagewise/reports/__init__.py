"""A stage as one self-contained HTML page."""
