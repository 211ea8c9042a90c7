"""The page for a colleague, from Python."""

import matplotlib.pyplot as plt
import numpy as np
import pytest

from tensorly_pbtd import pbtd, random_btd
from tensorly_pbtd.plotting import html_report


def test_a_page_of_maps():
    plt.switch_backend("Agg")
    tensor = np.asarray(random_btd((9, 8, 7), (2, 2, 1), n_blocks=2, snr_db=30, random_state=0)[0])
    fit, before = pbtd(tensor, (2, 2, 1), n_blocks=2, random_state=0), plt.get_fignums()
    page = html_report(fit, tensor, title="<\N{MICRO SIGN}>", notes="a & b", call="x < y")
    assert page.isascii() and "<h1>&lt;&#181;&gt;</h1>" in page and "x &lt; y" in page
    assert page.count('class="warning">') == 1 and "a &amp; b" in page
    assert page.count("<img") == 7 and "times a map" in page and plt.get_fignums() == before
    with pytest.raises(TypeError, match="ndarray"):
        html_report(tensor, fit)
