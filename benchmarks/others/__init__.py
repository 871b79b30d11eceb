"""Other people's test problems, against pymoo's evolutionary methods."""
