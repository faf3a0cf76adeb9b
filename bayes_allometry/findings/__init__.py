"""What a run tells its user, as data, and the wording that turns it into sentences."""
