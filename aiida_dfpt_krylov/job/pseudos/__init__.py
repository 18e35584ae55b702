"""Tables of pseudopotentials, their installation, and the choice of files and cutoff."""
