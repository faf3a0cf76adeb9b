"""Classical fits: least squares with a bootstrap or a normal approximation, and restricted likelihood."""
