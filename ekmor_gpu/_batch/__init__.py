"""Many files and nets in one command, each with a model of its own."""
