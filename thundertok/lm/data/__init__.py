"""What a model is trained on: token streams and conversations, as rows and batches."""
