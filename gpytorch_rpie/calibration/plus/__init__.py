"""The default method, one file a stage."""
