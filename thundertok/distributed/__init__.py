"""Training on Ray: the same workers, as actors."""
