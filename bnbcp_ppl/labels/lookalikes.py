"""Labels that may be slips for one another. They may also differ, as the codes 250 and 250.0 do."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc


def describe_lookalikes(labels: pd.Index, num_known: int = 0) -> str | None:
    """Those that resemble another, unless all that do are among the first `num_known`."""
    if labels.inferred_type != "string":
        return None
    try:
        text = keys = pa.array(labels.to_numpy(object), pa.large_string())
    except UnicodeError:
        return None
    if not pc.all(pc.string_is_ascii(text), min_count=0).as_py():
        keys = pc.utf8_normalize(text, "NFKC")
    keys = pc.replace_substring(pc.ascii_rtrim(pc.utf8_lower(keys), "."), "  ", " ")
    keys = pc.replace_substring_regex(keys, r"^(-?[0-9]+)[.,]0+$", r"\1")
    if keys.equals(text):
        return None
    groups = keys.dictionary_encode().indices.to_numpy()
    sizes = np.bincount(groups)
    sizes[np.bincount(groups[num_known:], minlength=len(sizes)) == 0] = 0
    if sizes.max() < 2:
        return None
    one, other = (repr(each[:60]) for each in labels[groups == np.argmax(sizes > 1)][:2])
    return (
        f"{sizes[sizes > 1].sum():,} labels that differ from another only in case, width, spacing "
        f"or a final dot or .0, such as {one} and {other}. They were kept apart; spell them alike "
        "to merge them."
    )
