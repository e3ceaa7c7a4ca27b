"""One reader per kind of file. Each lists the variables and reads none until it is asked for."""
