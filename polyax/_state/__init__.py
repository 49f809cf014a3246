"""All that exists only for optimizer states that users have stored.

`upgrade` flattens a stored state into named arrays, whichever library stored it. It passes each
part of an earlier version through the pure functions in `migrations`, and fills today's structure.
`format4` and `format6` have the classes that have since changed, and `pickles` their earlier names.
`layouts` serves a preconditioner whose matrices have changed.

To change a state, raise `states.VERSION` and add a function to `migrations`. A new field goes last,
with the default `states.ADDED`. For any other change, move the class into a module like `format4`,
and list its name in `pickles`. A `checkpoint_dir` needs the earlier structure, as in `format5`.
"""
