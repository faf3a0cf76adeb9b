"""What users hold: the fits and results that the public functions return, and the folders that store them."""
