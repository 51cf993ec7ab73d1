"""Running a search: where it runs, when it stops, and what is shown and saved on the way."""
