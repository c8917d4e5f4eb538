"""Real sensors, in front of the estimators: terms that are not white, outliers, and draws."""
