"""The training loop, and all that it needs on a worker and on the driver."""
