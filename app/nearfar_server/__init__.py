"""The nearfar server. Its interfaces are HTTP and the command line; its modules are private."""
