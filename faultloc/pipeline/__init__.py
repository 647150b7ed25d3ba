"""The steps from a project to a ranking, which the commands and the pytest plugin share."""
