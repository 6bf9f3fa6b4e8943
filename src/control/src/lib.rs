//! The control loops, which make the machines match the store, and the supervisor that runs them.
//!
//! Each loop is level-triggered: a wake-up only says "look again", and the loop then works from the
//! difference between the records and what it knows. So a missed, repeated or merged wake-up is
//! harmless, and recovery after a crash is ordinary work.

mod facts;
mod login_guard;
mod onegate;
mod planner;
mod reconciler;
mod recovery;
mod services;
mod supervisor;
mod volumes;

pub use self::login_guard::LoginGuard;
pub use self::reconciler::{Reconciler, clear};
pub use self::services::ServiceController;
pub use self::supervisor::{Supervisor, TaskFailure};
pub use self::volumes::{VolumeExports, VolumeReconciler};
