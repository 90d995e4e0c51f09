"""Our encoder inside other people's libraries."""
