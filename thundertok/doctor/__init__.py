"""`thundertok doctor`: a short trial of all that a long training run needs from a cluster."""
