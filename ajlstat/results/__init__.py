"""What a user holds after a fit: tables, summary, plots, bootstrap and storage."""
