"""The filling of holes, with every choice made on entries that are held out."""
