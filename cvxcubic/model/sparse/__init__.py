"""Models whose derivatives are kept as their nonzeros."""
