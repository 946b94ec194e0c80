"""The configuration: its keys, and loading, checking, drafting and templating it."""
