"""From a fit and trees to draws of sums over trees."""
