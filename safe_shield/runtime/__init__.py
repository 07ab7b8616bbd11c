"""Running a fitted shield: the query, the wrapper, feedback and the file. No torch in here."""
