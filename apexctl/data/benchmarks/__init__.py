"""The data sets that have a name: their catalogue, and downloading them."""
