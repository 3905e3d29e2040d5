"""What the user states: equation, boundary, controls, objective, data and regions."""
