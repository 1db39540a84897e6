"""A model in the formats and classes of other tools."""
