"""Names of taxa, their synonyms and their growth forms."""
