"""Draws for equations that are not fitted here: those of a paper, or of a table that `equations` wrote."""
