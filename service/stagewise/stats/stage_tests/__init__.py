"""From a stage's score to its p-value: one value for each test, which all that needs the test is handed."""
