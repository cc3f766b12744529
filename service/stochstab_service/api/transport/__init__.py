"""What lies between a socket and a route: the server, the rules of access, and bodies in and out."""
