"""From a Fit and trees to draws of sums over trees."""
