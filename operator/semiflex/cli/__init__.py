"""The `semiflex` command. `main` lists the commands, and a module of each one's name has its flags.

The work is kept apart from the flags, so that only the command that runs pays for its imports:

- `plan`: `planning` reads `inputs`, states the `problem`, gets the `outcome` and prints a `report`.
- `plan --cluster` and `adopt` (in `adopting`): `survey`.
- `status` and `explain`: `inspecting`.
- `release`: `releasing`.
- `run`: the package `kube`, and `log`.
"""
