"""Design methods, one to a file: a Network goes in and a Regulator comes out."""
