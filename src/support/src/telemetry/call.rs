//! The call that the present task is answering, for the log, the metrics and the audit trail.
//!
//! Each layer notes what it alone knows: the router the API, authentication the caller, and the
//! encoder the result. Outside any call, notes are dropped.

use std::cell::RefCell;
use std::net::IpAddr;

use tessera_model::urn::Urn;
use uuid::Uuid;

/// The API of what the server does by itself.
const SERVER: &str = "server";

tokio::task_local! {
    static CURRENT: RefCell<Call>;
}

#[derive(Clone, Debug)]
pub struct Call {
    /// `None` for what the server does by itself.
    pub id: Option<Uuid>,
    pub api: &'static str,
    /// An XML-RPC method, or a verb and a route. Never a path, as one can hold a token.
    pub method: String,
    /// Whether the server has such a method. Any other name is the caller's own text.
    pub is_known: bool,
    pub from: Option<IpAddr>,
    pub actor: Option<Urn>,
    pub on_behalf_of: Option<Urn>,
    /// An XML-RPC reply's own code, and the reason for one that is not 0.
    pub verdict: Option<(i32, String)>,
    pub made_changes: bool,
}

impl Call {
    /// Work that nobody asked for.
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

    /// Does `work` as this call, and gives the call back with all that was noted.
    pub async fn run<T>(self, work: impl Future<Output = T>) -> (T, Self) {
        let noted = async { (work.await, current()) };
        CURRENT.scope(RefCell::new(self), noted).await
    }
}

pub fn current() -> Call {
    let call = CURRENT.try_with(|call| call.borrow().clone());
    call.unwrap_or_else(|_| Call::background("upkeep"))
}

pub fn id() -> Option<Uuid> {
    CURRENT.try_with(|call| call.borrow().id).ok()?
}

pub fn note(change: impl FnOnce(&mut Call)) {
    let _outside_a_call = CURRENT.try_with(|call| change(&mut call.borrow_mut()));
}

/// Notes whom the call acts for, which counts only if that is not the caller.
pub fn note_user(user: &Urn) {
    note(|call| {
        if call.actor.as_ref() != Some(user) {
            call.on_behalf_of = Some(user.clone());
        }
    });
}
