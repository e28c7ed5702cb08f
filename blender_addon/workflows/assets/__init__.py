"""Each bake is an asset: what it came from, who else uses its files, and deleting, packing and handing it on."""
