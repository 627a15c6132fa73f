"""What goes into the gaps before the fit, and how uncertain it is."""
