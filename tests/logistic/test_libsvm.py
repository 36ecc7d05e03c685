"""LIBSVM files as people have them, and the problem that is built from one."""

import bz2
import gzip
import lzma
import tracemalloc

import numpy as np
import pytest
import torch
from scipy import sparse
from sklearn.datasets import load_breast_cancer
from sklearn.linear_model import LogisticRegression

from torch_acgd.logistic import Dataset, Problem, read_libsvm
from torch_acgd.logistic.problem import SIZE_LIMIT

pytestmark = pytest.mark.quick
CLEAN = b"+1 1:0.5 3:2\n-1 2:1\n-1\n+1 1:-1 2:3 3:0.25\n"
ROWS, LABELS = [[0.5, 0, 2], [0, 1, 0], [0, 0, 0], [-1, 3, 0.25]], [1, -1, -1, 1]


@pytest.fixture
def read(tmp_path):
    def read(content, features=None):
        (tmp_path / "data").write_bytes(content)
        return read_libsvm(tmp_path / "data", features)

    return read


def relabelled(low, high):
    return CLEAN.replace(b"\n-1", b"\n" + low).replace(b"+1", high)


FORMS = {
    "clean": CLEAN,
    "labels 0 and 1": relabelled(b"0", b"1"),
    "labels 2 and 4": relabelled(b"2", b"4.0"),
    "labels in words": relabelled(b"no", b"yes"),
    "one label spelled two ways": CLEAN.replace(b"+1", b"1.0", 1),
    "from 0": CLEAN.replace(b"1:", b"0:").replace(b"2:", b"1:").replace(b"3:", b"2:"),
    "comments": "# é\n".encode("latin-1") + CLEAN.replace(b"\n", b" # 9:9\n"),
    "blank lines": b"\n" + CLEAN.replace(b"\n", b"\n \n\n"),
    "a space after each colon": CLEAN.replace(b":", b": "),
    "spaces around each colon": CLEAN.replace(b":", b" :\t"),
    "a space before each colon": CLEAN.replace(b":", b" :"),
    "tabs": CLEAN.replace(b" ", b"\t"),
    "trailing spaces": CLEAN.replace(b"\n", b"  \n"),
    "no last newline": CLEAN.strip(),
    "CRLF": CLEAN.replace(b"\n", b"\r\n"),
    "CR": CLEAN.replace(b"\n", b"\r"),
    "byte-order mark": CLEAN.decode().encode("utf-8-sig"),
    "UTF-16": CLEAN.decode().encode("utf-16"),
    "big-endian UTF-16 in gzip": gzip.compress(("\ufeff" + CLEAN.decode()).encode("utf-16-be")),
    "a form feed in a comment": b"# \x0c 1 1:1\n" + CLEAN,
    "gzip": gzip.compress(CLEAN),
    "two gzip members": gzip.compress(CLEAN[:9]) + gzip.compress(CLEAN[9:]),
    "bzip2": bz2.compress(CLEAN),
    "xz with a mark": lzma.compress(CLEAN.decode().encode("utf-8-sig")),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_reads_as_the_clean_file(read, form):
    data = read(FORMS[form])
    assert sparse.issparse(data.rows)
    assert (data.rows.toarray().tolist(), data.labels.tolist()) == (ROWS, LABELS)


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        (b"1 1:2 3", "'3' is not index:value"),
        (b"1 1:abc", "malformed.*abc"),
        (b"1 1:0,5", "malformed.*0,5"),
        (b"1 1.5:2", "malformed"),
        (b"1 -2:1", "malformed"),
        (b"1 3:1 2:1", "sorted"),
        (b"1:2 3:4", "'1:2' is not a label"),
        (b"1,0.5,2", "is not a label"),
        (b"total", "mixes words with numbers"),
        (b"1 2:nan", "NaN"),
        (b"1 1:1 2:1e999", "infinite"),
        (b"nan 2:1", "label is NaN"),
        (b"3 1:1", r"third class, after 1.0 \(line 3\) and -1.0 \(line 4\)"),
        (b"1 2147483648:1", "index is too large"),
    ],
)
def test_a_bad_line_is_named(read, line, cause):
    with pytest.raises(ValueError, match=f"line 7: .*{cause}"):
        read(b"# counted\n\n" + CLEAN + line + b"\n" + CLEAN)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "empty"),
        (b"# nothing\n\n", "empty"),
        (b"1 1:1\n1 2:1\n", "only one class"),
        (b"1\n-1\n", "no features"),
        *(
            (pack(CLEAN)[:-12], "damaged or cut short")
            for pack in (gzip.compress, bz2.compress, lzma.compress)
        ),
    ],
    ids=range(7),
)
def test_a_bad_file_is_explained(read, content, cause):
    with pytest.raises(ValueError, match=cause):
        read(content)


@pytest.mark.parametrize("name", ["data.gz", "data.bz2", "data.txt"])
@pytest.mark.parametrize("form", ["clean", "gzip", "bzip2"])
def test_the_content_and_not_the_name_tells_how_a_file_is_packed(tmp_path, name, form):
    (tmp_path / name).write_bytes(FORMS[form])
    assert read_libsvm(tmp_path / name).rows.toarray().tolist() == ROWS


def test_a_width_can_be_given(read):
    assert read(CLEAN, 5).rows.shape == (4, 5)
    with pytest.raises(ValueError, match="line 1: it needs 3 features"):
        read(CLEAN, 2)


@pytest.mark.parametrize(("index", "workers"), [(2**31 - 1, 1), (SIZE_LIMIT // 4 + 1, 4)])
def test_a_stray_index_is_refused_before_anything_is_allocated(read, index, workers):
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=f"limit of {SIZE_LIMIT}.*line 5"):
            Problem(read(CLEAN + b"1 %d:1\n" % index), workers)
        assert tracemalloc.get_traced_memory()[1] < 2**20
    finally:
        tracemalloc.stop()


def test_impossible_problems_are_refused(read):
    with pytest.raises(ValueError, match=r"more workers \(5\) than rows \(4\)"):
        Problem(read(CLEAN), 5)
    with pytest.raises(ValueError, match="Rescale"):
        Problem(read(CLEAN + b"1 1:1e200"), 2)
    with pytest.raises(ValueError, match="two classes"):
        Dataset.from_arrays(ROWS, [0, 1, 2, 2])
    with pytest.raises(ValueError, match="NaN"):
        Dataset.from_arrays([[np.nan], [1]], [0, 1])


@pytest.mark.parametrize(("shape", "workers", "indicators"), [((50, 9), 7, False), ((901, 500), 2, True)])
def test_gradients_and_constants_follow_their_definitions(shape, workers, indicators):
    random = np.random.default_rng(0)
    rows = (random.random(shape) < 0.3) * (1.0 if indicators else random.normal(size=shape))
    labels, x = random.choice([-1, 1], len(rows)), torch.randn(shape[1], dtype=torch.float64).requires_grad_()
    problem = Problem(Dataset.from_arrays(rows, labels), workers, l2=0.1)
    shards, weight = np.array_split(rows * labels[:, None], workers), workers / len(rows)
    losses = [weight * (-torch.tensor(s) @ x).exp().log1p().sum() + 0.05 * x @ x for s in shards]
    expected = [torch.autograd.grad(loss, x)[0].numpy() for loss in losses]
    np.testing.assert_allclose(problem.gradients(x.detach().numpy()), expected, atol=1e-12)
    assert problem.objective(x.detach().numpy()) == pytest.approx(sum(losses).item() / workers, rel=1e-12)
    assert pytest.approx(max(weight * np.linalg.norm(s, 2) ** 2 / 4 + 0.1 for s in shards)) == problem.L


def test_the_optimum_is_scikit_learns_even_on_unscaled_features():
    features, labels = load_breast_cancer(return_X_y=True)
    problem = Problem(Dataset.from_arrays(features, labels), l2=1e-3)
    theirs = LogisticRegression(C=1e3 / len(labels), fit_intercept=False, solver="newton-cholesky", tol=1e-12)
    expected = problem.objective(theirs.fit(features, labels).coef_[0])
    assert problem.optimum.value == pytest.approx(expected, abs=1e-13)
    assert problem.optimum.error < 1e-15


@pytest.mark.parametrize("row", [b"+1 1: 3:2", b"+1 1: 3: 2", b"+1 1: 3 : 2", b"+1 1:", b"+1 :3"])
def test_a_missing_value_is_not_taken_from_the_next_entry(read, row):
    with pytest.raises(ValueError, match="line 5: "):
        read(CLEAN + row)
