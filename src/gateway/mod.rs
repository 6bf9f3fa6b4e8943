//! Ways into nodes.

mod ssh;

pub use ssh::{Directory, Door, Gateway, HostKey, new_user_key};
