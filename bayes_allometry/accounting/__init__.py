"""From an estimate to the figure that is reported: emissions, and deductions for uncertainty."""
