"""From cells to typed columns: headers, units, names, numbers and dates."""
