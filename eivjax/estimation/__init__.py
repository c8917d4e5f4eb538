"""A call on a linear model without terms: check it, run it on every record, explain a failure."""
