"""Users' files: samples, fitted to a model, and the text tables that people save."""
