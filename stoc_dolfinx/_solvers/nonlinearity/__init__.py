"""The loop around a state equation that depends on the state."""
