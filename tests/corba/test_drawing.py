import matplotlib
import networkx as nx
import numpy as np
import pytest
from matplotlib.colors import to_rgb
from matplotlib.image import imread

import corba
from corba.drawing import draw_plan
from topology.reading import read_network

NAME = r"$\oops$ <b>"


def draw(path, size):
    network = read_network(nx.cycle_graph([NAME, "東京", "c", "d", "e"]), 1e9)
    draw_plan(network, corba.plan(network, [{"src": NAME, "dst": "c", "size": size}], "ecmp"), path)


def test_a_bottleneck_is_drawn_only_when_there_is_one(tmp_path):
    def bottleneck_pixels(size):
        draw(tmp_path / "plan.png", size)
        return (np.abs(imread(tmp_path / "plan.png")[..., :3] - to_rgb("#e9a8f2")).max(axis=2) < 0.01).sum()

    assert bottleneck_pixels("1 GB") > 5 * bottleneck_pixels(0)  # the legend has a few


@pytest.mark.filterwarnings("error::UserWarning")
def test_names_stay_text_and_the_title_gives_the_cct(tmp_path):
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        draw(tmp_path / "plan.svg", "1 GB")
    picture = (tmp_path / "plan.svg").read_text("utf-8")
    assert r"$\oops$ &lt;b&gt;" in picture and "ecmp: CCT 8 s" in picture


def test_an_unknown_format_is_refused(tmp_path):
    with pytest.raises(corba.InputError, match=r"plan\.txt: .*\.png, \.svg, \.pdf"):
        draw(tmp_path / "plan.txt", 1)
