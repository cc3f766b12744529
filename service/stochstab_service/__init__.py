"""HTTP routes and the command line. Nothing here is public API."""
