"""Rigs outside this process: the file that maps events to their points, and such points on our own plant."""
