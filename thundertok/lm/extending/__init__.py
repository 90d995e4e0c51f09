"""The parts of `extend`. `workload`, `vocabulary` and `record` need no torch."""
