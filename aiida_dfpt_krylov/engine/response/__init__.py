"""The Dyson equation and its parts."""
