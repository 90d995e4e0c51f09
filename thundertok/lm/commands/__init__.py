"""One module for each command. It joins a model, data and a loss, and hands them to the loop."""
