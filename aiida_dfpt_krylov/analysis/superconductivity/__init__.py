"""What follows from the electron-phonon coupling of each mode."""
