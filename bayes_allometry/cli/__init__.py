"""The command line: flags from the options, and the printing of results."""
