"""How well a fit predicts its own harvest, how far it rests on its priors, and all of that in ArviZ's groups."""
