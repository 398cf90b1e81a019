"""Claims: the ordinary one-sided log-rank test of each endpoint, with the familywise error held."""
