import pytest

from idnc_net.coding import native


@pytest.fixture(params=["compiled", "portable"], scope="module")
def either_path(request):
    if request.param == "compiled" and not native.AVAILABLE:
        pytest.skip("the compiled modules are not built")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(native, "AVAILABLE", request.param == "compiled")
        yield
