"""Everything that matplotlib draws. Import it only when there is something to draw: it takes a second."""
