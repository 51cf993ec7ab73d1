"""Tours: their statement, their files and their walk."""
