"""Where work runs: on a Ray cluster, or on the threads of this process."""
