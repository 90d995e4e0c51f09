"""From files, iterables and Ray Datasets to pieces, which give records and batches of texts."""
