"""Suspect trees: values that are more likely slips than measurements."""

IS_SUSPECT = "_is_suspect"  # its sizes inform no other tree
WAS_MISSED = "_was_missed"  # a recruit that is taken to have been overlooked at the first visit
