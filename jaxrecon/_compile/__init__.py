"""Everything that reads jaxprs, sets XLA's options or depends on the version of JAX.

The library calls these modules:

- `tracing`: `compiled` and its variants, and control flow that stays fast in a batch.
- `devices`: which device does the work, and so which routes it takes.
- `memory`: whether a problem fits that device.
- `kernel`: the compiled program with which `map_datasets` runs a block of datasets, by a `plan`.
- `fingerprint`: whether a Python function still computes what it did.
- `room`: releasing compiled code before the process runs out of memory maps.
- `environment`: the environment variables, among them the switch `JAXRECON_PLAIN`.

These only save time, and `JAXRECON_PLAIN=1` turns them all off:

- `first_calls`, `interpreter` and `numpy_rules`: the first calls of a small program run in NumPy.
- `lanes` and `lane_rules`: the datasets of a block lie on the last axis, where a CPU vectorises.
- `deferral`: an accelerator leaves the datasets that would hold up a block to the host.
- `options`: XLA's options, for each version of JAX and each kind of program.

`jaxprs` has the helpers with which the others read a jaxpr. This file and `environment` must not
import JAX, because the command imports them to prepare its process before JAX loads.
"""
