"""What is stored about trials, and the use cases that change it."""
