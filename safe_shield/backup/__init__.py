"""Finding what a `System` leaves out: its state, its features, a backup, and when that is done."""
