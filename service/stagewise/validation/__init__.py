"""Installation evidence: published figures, computed again by this copy of the package."""
