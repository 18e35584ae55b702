"""From the unstable modes of a crystal to the distorted structures that they lead to."""
