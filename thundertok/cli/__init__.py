"""Parsing and printing. The work is done elsewhere."""
