"""The states of all particles, dense or of low rank, and the choice of the rank."""
