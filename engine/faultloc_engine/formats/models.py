"""Choose the reader for a model by its file's extension, or else by its first word."""

import re

from faultloc_engine.core.factor_graph import FactorGraph
from faultloc_engine.core.text import StrPath, suffix
from faultloc_engine.formats.bif import parse_bif
from faultloc_engine.formats.mln import parse_mln
from faultloc_engine.formats.uai import parse_uai
from faultloc_engine.mln.model import MLN


def model_format(text: str, source: StrPath) -> str:
    """`.mln`, `.uai` or `.bif`."""
    if suffix(source) in (".mln", ".uai", ".bif"):
        return suffix(source)
    if re.match(r"\s*(MARKOV|BAYES)\s+[0-9]", text):
        return ".uai"
    return ".bif" if re.match(r"\s*(//.*+\s*+)*+(network|variable)\s[^(=]*\{", text) else ".mln"


def parse_model(text: str, source: StrPath) -> MLN | FactorGraph:
    kind = model_format(text, source)
    return (parse_uai if kind == ".uai" else parse_bif if kind == ".bif" else parse_mln)(text, str(source))
