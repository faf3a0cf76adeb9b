"""The model's own random effects by restricted likelihood, with a parametric bootstrap."""
