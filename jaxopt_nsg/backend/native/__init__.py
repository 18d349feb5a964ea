"""A traced solve as machine code, by way of LLVM."""
