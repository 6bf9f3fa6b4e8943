//! What the server says about itself: which call it is working for, and its metrics.
//!
//! Every layer adds to these and none decides anything by them, so they are reached from anywhere
//! and not passed down through each operation's arguments.

pub mod call;
pub mod metrics;
