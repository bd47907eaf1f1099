import pytest
import torch

from tests.covariance.cases import CASES
from tests.support import close, eye, normal, seeded, tensor
from torchda import InputError
from torchda.io import load_covariance, save_covariance

pytestmark = pytest.mark.parametrize("name", CASES)
ONE, MANY = tensor([1.1]), tensor([[0.9], [1.1], [1.3]])


def test_products_agree_with_the_matrix(name):
    B = CASES[name](ONE)
    matrix, x = B.dense(), normal(2, 3, B.size)
    root = B.sqrt(eye(B.control_size(B.size))).T
    close(root @ root.T, matrix)
    close(B(x), x @ matrix)
    close(B(x[0, 0]), x[0, 0] @ matrix)
    close(B.sqrt_adjoint(x), x @ root)
    close(B.diagonal(), matrix.diagonal())


def test_samples_have_the_covariance(name):
    B, count = CASES[name](ONE), 4000
    samples, std = B.sample((count,), generator=seeded()), B.diagonal().sqrt()
    assert ((samples.T @ samples / count - B.dense()) / std / std[:, None]).abs().max() < 5 * (
        2 / count
    ) ** 0.5


def test_a_batch_equals_its_experiments(name):
    B = CASES[name](MANY)
    matrices, x = torch.stack([CASES[name](s).dense() for s in MANY]), normal(2, 3, B.size)
    assert B.batch_shape == (3,) and B.sample((2,), generator=seeded()).shape == x.shape
    close(B.dense(), matrices)
    close(B.diagonal(), matrices.diagonal(dim1=-2, dim2=-1))
    close(B.sqrt(B.sqrt_adjoint(x)), (matrices @ x[..., None])[..., 0])
    close(B.sqrt(B.sqrt_adjoint(x[0, 0])), matrices @ x[0, 0])


def test_dtype_and_device_follow_the_input(name):
    B, reference = CASES[name](ONE), CASES[name](ONE)
    x = normal(B.size).float()
    with torch.device("meta"):
        results = B(x), B.sqrt(B.sqrt_adjoint(x)), B.diagonal(like=x)
    for result, expected in zip(results, [reference(x.double())] * 2 + [reference.diagonal()], strict=True):
        assert result.dtype == torch.float32
        close(result / expected.abs().max(), expected / expected.abs().max(), 1e-5)


def test_gradients(name):
    def products(s, x):
        B = CASES[name](s)
        return B.sqrt(B.sqrt_adjoint(x)), B.diagonal() + 0 * s

    inputs = ONE.clone().requires_grad_(), normal(CASES[name](ONE).size).requires_grad_()
    assert torch.autograd.gradcheck(products, inputs, fast_mode=True)


def test_inference_mode_leaves_it_usable(name):
    B = CASES[name](ONE)
    x = normal(B.size)
    with torch.inference_mode():
        first = B(x.clone())
    close(torch.autograd.grad(B(x.requires_grad_()) @ x.detach(), x)[0], first.clone())


def test_saving(name, tmp_path):
    B, path = CASES[name](MANY), tmp_path / "B.pt"
    if name in ("function", "operator"):
        with pytest.raises(InputError, match="covariance.balance is a function"):
            save_covariance(B, path)
        return
    save_covariance(B, path)
    assert repr(load_covariance(path)) == repr(B)
    close(load_covariance(path).dense(), B.dense(), 1e-14)
