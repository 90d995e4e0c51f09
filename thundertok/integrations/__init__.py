"""Our trainer and our encoder inside other people's libraries."""
