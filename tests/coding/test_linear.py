import random

import numpy as np
import pytest

from idnc_net.coding import gf256, linear, native
from idnc_net.coding.linear import MAX_WIDTH, Decoder, encode

if native.AVAILABLE:
    from idnc_net.coding import _gf256

KERNELS = ["portable", *(_gf256.KERNELS if native.AVAILABLE else ())]


@pytest.fixture(params=KERNELS, autouse=True)
def field(request, monkeypatch):
    compiled = request.param != "portable"
    monkeypatch.setattr(linear, "field", _gf256 if compiled else gf256)
    if compiled:
        _gf256.use(request.param)
        request.addfinalizer(lambda: _gf256.use(_gf256.KERNELS[-1]))
    return linear.field


@pytest.fixture(scope="module")
def oracle():
    galois = pytest.importorskip("galois")
    return galois.GF(2**8, irreducible_poly=0x11D, compile="python-calculate")


@pytest.fixture(scope="module")
def products(oracle):
    return np.array(np.multiply.outer(oracle.elements, oracle.elements))


def noise(seed, *shape):
    return np.random.default_rng(seed).integers(0, 256, shape, np.uint8)


def test_every_product_is_that_of_galois(field, products):
    out = np.zeros((256, 256), np.uint8)
    values = np.arange(256, dtype=np.uint8)
    field.multiply_add(out, values.reshape(256, 1), values.reshape(1, 256))
    assert (out == products).all()


@pytest.mark.parametrize("size", [1, 15, 16, 17, 31, 32, 33, 95, 128, 1400])
@pytest.mark.parametrize("zeros", [0, 200])
def test_matrix_products_touch_nothing_but_their_result(field, size, zeros):
    products = gf256._products()  # checked above, and needs no galois under an emulator
    for rows, count in [(0, 3), (3, 0), (1, 1), (1, 40), (4, 16), (7, 17), (9, 33), (3, 260)]:
        factors, blocks = noise(1, rows, count), noise(2, count, size)
        factors[noise(6, rows, count) < zeros] = 0
        memory = noise(3, rows + 2, size)
        expected = memory.copy()
        expected[1:-1] ^= np.bitwise_xor.reduce(products[factors[:, :, None], blocks], axis=1)
        field.multiply_add(memory[1:-1], factors, blocks)
        assert (memory == expected).all()


def test_coefficients_follow_the_written_rule(field):
    def rule(seed, column):
        z = ((seed << 32 | column) + 0x9E3779B97F4A7C15) % 2**64
        z = (z ^ z >> 30) * 0xBF58476D1CE4E5B9 % 2**64
        z = (z ^ z >> 27) * 0x94D049BB133111EB % 2**64
        return 0 if z >> 24 & 255 < seed >> 32 else 1 + ((z >> 32) * 255 >> 32)

    seeds = [0, 1, 2**31, 2**32 - 1, 2**32, 200 << 32 | 7, 2**40 - 1]
    found = field.coefficients(np.array(seeds, np.uint64), np.arange(MAX_WIDTH, dtype=np.uint32))
    assert found.tolist() == [[rule(seed, at) for at in range(MAX_WIDTH)] for seed in seeds]
    assert set(found[:4].flat) == set(range(1, 256))


@pytest.mark.parametrize("batch", [1, 3])
def test_the_rank_is_that_of_galois(field, oracle, batch):
    rows = noise(4, 12, 6) % 2 * noise(5, 12, 1)  # few directions, so that many are dependent
    basis, pivots, rank = np.zeros((6, 12), np.uint8), np.zeros(6, np.int64), 0
    rows[:, 5] = rows[:, 0]
    useful = []
    for count in range(batch, 13, batch):
        new = field.eliminate(basis, pivots, rank, rows[count - batch : count])
        useful, rank = useful + [count - batch + at for at in new], rank + len(new)
        assert rank == np.linalg.matrix_rank(oracle(rows[:count]))
    made = oracle(basis[:rank, 6 : 6 + rank]) @ oracle(rows[useful])
    assert made.tolist() == basis[:rank, :6].tolist()


@pytest.mark.parametrize("seed", range(25))
def test_any_mix_of_rows_and_late_blocks_gives_the_group_back(seed):
    dice = random.Random(seed)
    width, size = dice.choice([1, 2, 17, 60]), dice.choice([1, 33, 200])
    group = noise(seed, width, size)
    holes = set(dice.sample(range(width), dice.randint(0, width)))
    decoder = Decoder(list(holes), size)
    while decoder.lacking:
        before = decoder.lacking
        if dice.random() < 0.2:
            column = dice.randrange(width)
            holes.discard(column)
            useful = decoder.add_block(column)
        else:
            name = dice.getrandbits(dice.choice([32, 40]))
            covered = dice.choice([width, dice.randint(1, width)])
            row = encode(group[:covered], size, [name]).tobytes()
            useful = decoder.add_rows([name, name], covered, [row, row])
            assert useful <= 1 and not decoder.add_rows([name], covered, [row])
        assert decoder.lacking == before - useful
    damaged = group.copy()
    damaged[list(holes)] = 0xA5
    cut = dice.randrange(width)
    columns, found = decoder.solve([piece for piece in np.split(damaged, [cut]) if len(piece)])
    assert columns == sorted(holes)
    assert (found == group[columns]).all()


@pytest.mark.parametrize(("lacking", "most_factors"), [(1, 1), (3, 0.9), (12, 0.5), (60, 0.15)])
def test_thinned_rows_have_few_factors_and_are_hardly_ever_wasted(field, lacking, most_factors):
    dice, trials, wasted = random.Random(lacking), 60, 0
    for trial in range(trials):
        decoder = Decoder(dice.sample(range(512), lacking), 1)
        seeds = linear.thinned_seeds(2**32 - 5 + trial * lacking, lacking, lacking)
        wasted += lacking - decoder.add_rows(seeds, 512, [b"x"] * lacking)
    assert wasted <= 3  # one or two in a hundred trials waste a row
    factors = field.coefficients(np.array(seeds, np.uint64), np.arange(512, dtype=np.uint32))
    assert (factors > 0).mean() <= most_factors


def test_consecutive_seeds_are_as_independent_as_random_rows():
    def fails(trial):
        decoder = Decoder(range(3), 1)
        return decoder.add_rows(range(3 * trial, 3 * trial + 3), 3, [b"x"] * 3) < 3

    assert 1 <= sum(map(fails, range(1500))) <= 14  # 1 in 255 is 6


def test_what_does_not_fit_is_refused(field):
    decoder = Decoder([1, 5], 4)
    for call in (
        lambda: encode(bytes(MAX_WIDTH + 1), 1, [0]),
        lambda: encode(b"", 4, [0]),
        lambda: Decoder([MAX_WIDTH], 4),
        lambda: Decoder([-1], 4),
        lambda: decoder.add_rows([0], MAX_WIDTH + 1, [bytes(4)]),
        lambda: decoder.add_rows([0], 6, [bytes(5)]),
        lambda: decoder.add_rows([0, 1], 6, [bytes(4)]),
        lambda: decoder.solve([bytes(24)]),
        lambda: field.multiply_add(noise(0, 2, 8), noise(0, 2, 3), noise(0, 4, 8)),
    ):
        with pytest.raises(ValueError):
            call()
    assert decoder.add_rows([0, 1], 8, [bytes(4)] * 2) == 2
    with pytest.raises(ValueError, match="narrower"):
        decoder.solve([bytes(24)])
