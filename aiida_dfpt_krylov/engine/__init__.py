"""Physics and numerics, in atomic units. Imports no AiiDA and prints nothing."""
