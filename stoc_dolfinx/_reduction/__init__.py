"""Reduced models that users keep: for ranges of parameters, and for feedback."""
