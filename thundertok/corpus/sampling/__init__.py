"""Seeded samples: of files and their parts before they are read, and of documents as they are read."""
