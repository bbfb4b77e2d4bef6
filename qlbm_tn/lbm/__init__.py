"""A problem turned into tensors: fields, the flow, the paper's operators and bounds on their growth."""
