"""Mesh files with their tags and names."""
