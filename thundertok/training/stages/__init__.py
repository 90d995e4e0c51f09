"""The driver's side of each stage. It asks the workers, which run `seeds/` and `rounds/`."""
