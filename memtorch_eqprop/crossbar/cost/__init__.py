"""What the crossbars count, and the energy and time that this takes on a chip."""
