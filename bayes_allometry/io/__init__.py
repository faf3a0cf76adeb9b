"""File formats, and the migrations of stored files."""
