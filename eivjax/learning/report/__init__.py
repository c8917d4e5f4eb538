"""What is reported: standard errors, what the data cannot decide, and whether the model fits."""
