"""The `ekmor` command, with a file for each subcommand."""
