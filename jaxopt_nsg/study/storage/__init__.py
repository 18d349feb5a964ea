"""The folder of a study, in today's format and in earlier ones."""
