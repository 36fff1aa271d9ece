"""One module a command: read products, share out tasks, write products."""
