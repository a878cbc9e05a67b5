"""Users' tables to checked columns and a time axis."""
