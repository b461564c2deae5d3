"""The file format: records, reading and writing, and the migration of earlier versions."""
