//! A call's parameters, from its query or its body.
//!
//! VOLAPI answers with every fault at once, and takes a parameter that it does not know for one. So
//! reading notes faults and goes on, and [`Params::finish`] refuses.

use axum::extract::Query;
use axum::http::Uri;
use serde_json::{Map, Value};
use tessera_aggregate::access::Principal;
use uuid::Uuid;

use super::values::{Parsed, excerpt, uuid};
use super::{Answer, Problem};
use crate::json::Body;

const MAX_FAULTS: usize = 16;

#[derive(Default)]
pub(super) struct Params {
    unread: Map<String, Value>,
    faults: Vec<String>,
}

impl Params {
    pub fn of_query(uri: &Uri) -> Self {
        let mut params = Self::default();
        let pairs = Query::<Vec<(String, String)>>::try_from_uri(uri);
        let Ok(Query(pairs)) = pairs else {
            params.fault("the query must be URL-encoded".to_owned());
            return params;
        };
        for (name, value) in pairs {
            if params.unread.insert(name.clone(), value.into()).is_some() {
                params.fault(format!("{} is given twice", excerpt(&name)));
            }
        }
        params
    }

    pub fn of_body(body: &Body) -> Answer<Self> {
        Ok(Self {
            unread: body.json()?,
            faults: Vec::new(),
        })
    }

    pub fn has(&self, name: &str) -> bool {
        self.unread.contains_key(name)
    }

    pub fn optional<T>(&mut self, name: &str, parse: impl Fn(&Value) -> Parsed<T>) -> Option<T> {
        let parsed = parse(&self.unread.remove(name)?);
        parsed
            .map_err(|wanted| self.fault(format!("{name} must be {wanted}")))
            .ok()
    }

    /// What this returns for a missing or bad parameter is never used, as `finish` then refuses.
    pub fn required<T: Default>(&mut self, name: &str, parse: impl Fn(&Value) -> Parsed<T>) -> T {
        if !self.has(name) {
            self.fault(format!("missing mandatory parameter: {name}"));
        }
        self.optional(name, parse).unwrap_or_default()
    }

    /// The required `owner_uuid`. A user who leaves it out is told what theirs is.
    pub fn owner(&mut self, caller: &Principal) -> Uuid {
        if let Some(user) = caller.user().filter(|_| !self.has("owner_uuid")) {
            let own = user.uuid;
            self.fault(format!(
                "missing mandatory parameter: owner_uuid (yours is {own})"
            ));
            return own;
        }
        self.required("owner_uuid", uuid)
    }

    /// The UUID in the path, which wins over one in the body.
    pub fn subject(&mut self, text: &str) -> Uuid {
        self.unread.insert("uuid".to_owned(), text.into());
        self.required("uuid", uuid)
    }

    pub fn fault(&mut self, fault: String) {
        if self.faults.len() < MAX_FAULTS {
            self.faults.push(fault);
        }
    }

    pub fn finish(mut self) -> Answer<()> {
        for name in std::mem::take(&mut self.unread).keys().take(MAX_FAULTS) {
            self.fault(format!("invalid parameter: {}", excerpt(name)));
        }
        if self.faults.is_empty() {
            Ok(())
        } else {
            Err(Problem::Validation(self.faults))
        }
    }
}
