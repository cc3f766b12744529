"""The requests and answers of the routes. Each request extends the problem."""
