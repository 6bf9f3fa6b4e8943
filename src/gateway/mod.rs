//! Ways into nodes.
