"""From a model and harvest tables to a Fit, and a Fit to and from its file."""
