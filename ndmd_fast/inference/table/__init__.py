"""The search for a table of stations × times, in time and memory that grow in step with the table."""
