"""The loops that run the steps of `discrete/` over records: every trick, and no mathematics."""
