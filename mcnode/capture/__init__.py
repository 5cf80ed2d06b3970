"""Writing and reading capture files."""
