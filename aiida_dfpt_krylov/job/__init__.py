"""Jobs: their settings, structures and protocols, the steps they need, and their results. Imports no AiiDA."""
