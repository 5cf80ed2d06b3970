"""Each module here is the subcommand of its name, less a final underscore."""
