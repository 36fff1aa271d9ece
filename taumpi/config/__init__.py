"""The config: its schema, a module a section, and its reader. docs/config.md describes each key."""
