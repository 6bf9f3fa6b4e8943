//! RSpecs in and out.
