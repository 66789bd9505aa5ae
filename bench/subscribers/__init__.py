"""The way back, on real sockets: through NAT, over two hops, and to many subscribers."""
