"""The table of methods, and a trained model: rendering it, saving it and loading it."""
