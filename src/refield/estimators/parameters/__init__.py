"""Parameters of a theory from band powers: forecasts of their errors, and fits."""
