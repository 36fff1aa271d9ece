"""The command line: options, help and exit status. The work is taumpi.Analysis's."""
