"""From paths, folders, globs, URLs and lists to files."""
