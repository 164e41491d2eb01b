"""The routes from a large system to its surrogate, and the spaces that they grow."""
