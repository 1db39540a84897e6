"""From a file's bytes to a circuit or to matrices. What is not honoured is named in a note or refused."""
