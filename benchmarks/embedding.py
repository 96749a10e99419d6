"""The FJLT on one thread beside random projections, and what it preserves. Writes a plot."""

import operator
from collections.abc import Iterator
from functools import partial

import numpy as np
import scipy.sparse

from benchmarks import datasets, truth
from benchmarks.harness import Row, speed_row
from benchmarks.plots import figure
from benchmarks.server import serving
from nearfar import Client
from nearfar_engine import Fjlt, Task
from nearfar_engine.embedding.quality import Sample

BATCH = 1024


def speed(inputs: int, outputs: int, target: float) -> Row:
    """The sparse matrix has the density 1/√inputs, as in scikit-learn's SparseRandomProjection."""
    rng, fjlt = np.random.default_rng(0), Fjlt.of(inputs, outputs)
    vectors = rng.standard_normal((BATCH, inputs), np.float32)
    dense = rng.standard_normal((inputs, outputs), np.float32) / outputs**0.5
    density = inputs**-0.5
    signs = np.sign(dense) * (rng.random(dense.shape) < density) / (density * outputs) ** 0.5
    ours, peers = (
        partial(fjlt.embed, vectors),
        {"dense product": partial(np.matmul, vectors, dense)},
    )
    for form in (scipy.sparse.csr_array, scipy.sparse.csc_array):
        matrix = form(signs.astype(np.float32))
        peers[f"sparse projection, {matrix.format}"] = partial(operator.matmul, vectors, matrix)
    own, *others = (
        (np.linalg.norm(run(), axis=1) / np.linalg.norm(vectors, axis=1)).std()
        for run in (ours, *peers.values())
    )
    quality = f"norms spread by {own:.3f}; the peers' by {min(others):.3f} or more"
    return speed_row(f"Embed {inputs:,} → {outputs}", ours, peers, BATCH, target, quality)


def derived(sample: Sample, unseen: Sample, epsilon: float, delta: float) -> Row:
    found = sample.derive(epsilon, delta, None, 0, Task())
    preserved = unseen.measure(Fjlt.of(784, found.output_dim), epsilon).preserved
    return Row(
        f"Preserved among 10,000 other images, ε {epsilon}, δ {delta}, Fashion-MNIST",
        f"{preserved:.3f} at dimension {found.output_dim}",
        f"1 − δ; Johnson–Lindenstrauss asks for dimension {found.classical_dim:,}",
        preserved / (1 - delta),
        1,
        f"derived from 5,000 images; doubling dimension {found.doubling_dimension:.1f}",
    )


def plot(sample: Sample) -> None:
    sizes = (16, 32, 48, 64, 96, 128, 192, 256, 384, 512, 784)
    with figure("embedding") as panel:
        for epsilon in (0.1, 0.2, 0.3):
            measured = [sample.measure(Fjlt.of(784, size), epsilon) for size in sizes]
            panel.plot(sizes, [one.preserved for one in measured], ".-", label=f"ε = {epsilon}")
        panel.plot(
            sizes, [one.same_nearest for one in measured], "k:", label="the very same neighbour"
        )
        panel.set(
            title="Fashion-MNIST, 784-d", xlabel="output dimension k", ylabel="share preserved"
        )
        panel.legend()


def movies(size: int) -> Row:
    path = datasets.located("ml-latest-small/ratings.csv", "get ml-latest-small from GroupLens")
    users, films, stars = np.loadtxt(path, delimiter=",", skiprows=1, usecols=(0, 1, 2)).T
    rows, columns = (np.unique(ids, return_inverse=True)[1] for ids in (films, users))
    ratings = scipy.sparse.csr_array((stars, (rows, columns)))
    with serving() as server, Client(server.url) as client:
        index = client.create_index(
            "movies", embedder=client.create_embedder("e", ratings.shape[1], size).name
        )
        index.upsert(range(ratings.shape[0]), ratings)
        firsts = [result.ids[0] for result in index.furthest_batch(ratings[::10], k=1)]
    ratio = truth.mean_ratio(
        truth.euclidean(ratings[::10].toarray(), ratings.toarray()), np.array(firsts)
    )
    work = f"Furthest film through an embedder, {ratings.shape[1]} → {size}, MovieLens"
    return Row(work, f"mean ratio {ratio:.4f}", "exact, in the original space", ratio, None)


def run() -> Iterator[Row]:
    yield from (speed(*shape) for shape in ((1024, 128, 1), (4096, 256, 4), (16_384, 512, 8)))
    images = datasets.fashion().rows
    sample, unseen = Sample(images[:5000]), Sample(images[5000:])
    yield from (derived(sample, unseen, *asked) for asked in ((0.2, 0.1), (0.3, 0.05), (0.5, 0.01)))
    plot(unseen)
    yield from map(movies, (32, 128))
