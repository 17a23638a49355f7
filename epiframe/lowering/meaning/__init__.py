"""What an expression means among groups. This is the one place that decides it.

Every expression is read as a `Quantity`, which says whether it is people and how it differs between
groups. The rules are generic in their numbers: lowering applies them to graphs, and a user's Python
function applies them to arrays, so the two cannot disagree.
"""
