"""From the mode to the PyMC graph, and from that to draws that have converged."""
