"""Leave the placing of arrays to the compiler, also on meshes whose axes are explicit."""

from collections.abc import Callable
from typing import TypeVar

import jax
from jax.sharding import NamedSharding, PartitionSpec

from eivjax.numerics.backend import PyTree, on_host

T = TypeVar("T")


def placed_by_compiler(
    function: Callable[[PyTree], T], tree: PyTree, like: PyTree = None, axes: int = 0
) -> T:
    """`function(tree)`, with every result's first `axes` axes sharded as those of `like` are.

    With explicit axes the sharding is part of each array's type, which every branch and loop in
    `function` would have to spell out.
    """
    if on_host():
        return function(tree)
    meshes = (jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(tree))
    mesh = next((mesh for mesh in meshes if mesh.explicit_axes), None)
    if mesh is None:
        return function(tree)
    spec = PartitionSpec(*tuple(jax.typeof(like).sharding.spec)[:axes]) if axes else PartitionSpec()
    automatic = jax.sharding.auto_axes(
        function, axes=mesh.explicit_axes, out_sharding=NamedSharding(mesh, spec)
    )
    with jax.sharding.use_abstract_mesh(mesh):
        return automatic(tree)
