"""This package reads users' samples and text tables, and converts samples to a model's inputs."""
