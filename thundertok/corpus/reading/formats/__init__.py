"""One module for each format. `detection.py` lists them."""
