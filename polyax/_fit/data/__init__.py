"""From the user's data to batches on the devices.

`reading` is the door: with `frames`, it turns whatever the user has into arrays, once. `sources`
picks the adapter that hands them out as the contract in `feed` asks: `rows` for arrays, `lists`
for a sequence of batches, and `loaders` for the rest. `joining` lays the batches of several
processes end to end, `layout` puts them on the devices, and `streams` is what the search reads.
"""
