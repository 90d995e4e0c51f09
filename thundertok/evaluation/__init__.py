"""Benchmarks on lm-eval, bits per byte and inference time. Only `suites` works without the extra."""
