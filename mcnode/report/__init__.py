"""Results for people: tables for a terminal, and a page for a browser."""
