"""Work that runs with nobody waiting. The only place that knows the job engine, DBOS Transact."""
