"""Files in, files out: the function behind each command."""
