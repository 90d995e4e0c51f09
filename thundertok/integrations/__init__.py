"""Our encoder inside other people's libraries. Only these modules import them for that."""
