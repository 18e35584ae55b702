"""The terms of the Kohn-Sham energy, a file each, behind the interface in `base`."""
