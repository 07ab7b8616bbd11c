"""How results are laid out in the manual."""
