//! The context of the call that the current task is serving, for the log, the metrics and the audit
//! trail.
//!
//! Each layer records what only it knows: the router records the API, authentication the caller,
//! and the encoder the result. Outside a call, nothing is recorded.

use std::cell::RefCell;
use std::net::IpAddr;

use tessera_model::urn::Urn;
use uuid::Uuid;

/// The value of [`Call::api`] for background tasks.
const SERVER: &str = "server";

tokio::task_local! {
    static CURRENT: RefCell<Call>;
}

#[derive(Clone, Debug)]
pub struct Call {
    /// `None` for a background task.
    pub id: Option<Uuid>,
    pub api: &'static str,
    /// An XML-RPC method, or an HTTP method and a route. It is never a path, which can hold a
    /// token.
    pub method: String,
    /// Whether the server has this method. If not, `method` is arbitrary text from the caller.
    pub is_known: bool,
    pub from: Option<IpAddr>,
    pub actor: Option<Urn>,
    pub on_behalf_of: Option<Urn>,
    /// The code of an XML-RPC reply, with the reason if the code is not 0.
    pub verdict: Option<(i32, String)>,
    pub made_changes: bool,
}

impl Call {
    /// The context of a background task.
    pub fn background(name: &str) -> Self {
        Self {
            id: None,
            api: SERVER,
            method: name.to_owned(),
            is_known: true,
            from: None,
            actor: None,
            on_behalf_of: None,
            verdict: None,
            made_changes: false,
        }
    }

    /// Runs `work` in this context, and returns the context with all that `work` recorded in it.
    pub async fn run<T>(self, work: impl Future<Output = T>) -> (T, Self) {
        let recorded = async { (work.await, current()) };
        CURRENT.scope(RefCell::new(self), recorded).await
    }
}

pub fn current() -> Call {
    let call = CURRENT.try_with(|call| call.borrow().clone());
    call.unwrap_or_else(|_| Call::background("upkeep"))
}

pub fn id() -> Option<Uuid> {
    CURRENT.try_with(|call| call.borrow().id).ok()?
}

pub fn record(change: impl FnOnce(&mut Call)) {
    let _outside_a_call = CURRENT.try_with(|call| change(&mut call.borrow_mut()));
}

/// Records the user that the call acts for, unless that is the caller.
pub fn record_user(user: &Urn) {
    record(|call| {
        if call.actor.as_ref() != Some(user) {
            call.on_behalf_of = Some(user.clone());
        }
    });
}
