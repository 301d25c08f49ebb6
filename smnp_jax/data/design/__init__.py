"""A formula and `ChoiceData` to the arrays that the kernels take."""
