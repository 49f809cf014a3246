"""All that exists only for optimizer states that users have stored.

`upgrade` flattens a stored state into named arrays, whichever library stored it. It passes each
part of an earlier version through the pure functions in `migrations`, and fills today's structure.
`format4` has the classes that have since changed, and `pickles` the names under which they were.

To change a state: raise `states.VERSION`, move its class into a module like `format4`, list its
name in `pickles`, and add a function to `migrations`.
"""
