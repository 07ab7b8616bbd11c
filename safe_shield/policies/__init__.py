"""An agent of any kind, as a function from observation to action."""
