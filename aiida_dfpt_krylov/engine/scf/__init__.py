"""The self-consistent ground state."""
