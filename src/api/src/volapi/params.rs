//! A call's parameters, from its query or its body.
//!
//! VOLAPI reports all validation errors at once, and an unknown parameter is one of them. Reading
//! therefore collects errors and continues, and [`Params::finish`] returns them.

use axum::extract::Query;
use axum::http::Uri;
use serde_json::{Map, Value};
use tessera_aggregate::access::Principal;
use uuid::Uuid;

use super::values::{Parsed, excerpt, uuid};
use super::{ApiResult, Problem};
use crate::json::Body;

const MAX_ERRORS: usize = 16;

#[derive(Default)]
pub(super) struct Params {
    unread: Map<String, Value>,
    errors: Vec<String>,
}

impl Params {
    pub fn of_query(uri: &Uri) -> Self {
        let mut params = Self::default();
        let pairs = Query::<Vec<(String, String)>>::try_from_uri(uri);
        let Ok(Query(pairs)) = pairs else {
            params.add_error("the query must be URL-encoded".to_owned());
            return params;
        };
        for (name, value) in pairs {
            if params.unread.insert(name.clone(), value.into()).is_some() {
                params.add_error(format!("{} is given twice", excerpt(&name)));
            }
        }
        params
    }

    pub fn of_body(body: &Body) -> ApiResult<Self> {
        Ok(Self {
            unread: body.json()?,
            errors: Vec::new(),
        })
    }

    pub fn has(&self, name: &str) -> bool {
        self.unread.contains_key(name)
    }

    pub fn optional<T>(&mut self, name: &str, parse: impl Fn(&Value) -> Parsed<T>) -> Option<T> {
        let parsed = parse(&self.unread.remove(name)?);
        parsed
            .map_err(|wanted| self.add_error(format!("{name} must be {wanted}")))
            .ok()
    }

    /// Returns a default for a missing or bad parameter. It is never used, because `finish` then
    /// fails.
    pub fn required<T: Default>(&mut self, name: &str, parse: impl Fn(&Value) -> Parsed<T>) -> T {
        if !self.has(name) {
            self.add_error(format!("missing mandatory parameter: {name}"));
        }
        self.optional(name, parse).unwrap_or_default()
    }

    /// Reads the required `owner_uuid`. If it is missing, the error tells the user what theirs is.
    pub fn owner(&mut self, caller: &Principal) -> Uuid {
        if let Some(user) = caller.user().filter(|_| !self.has("owner_uuid")) {
            let own = user.uuid;
            self.add_error(format!(
                "missing mandatory parameter: owner_uuid (yours is {own})"
            ));
            return own;
        }
        self.required("owner_uuid", uuid)
    }

    /// Reads the UUID in the path, which overrides one in the body.
    pub fn path_uuid(&mut self, text: &str) -> Uuid {
        self.unread.insert("uuid".to_owned(), text.into());
        self.required("uuid", uuid)
    }

    pub fn add_error(&mut self, error: String) {
        if self.errors.len() < MAX_ERRORS {
            self.errors.push(error);
        }
    }

    pub fn finish(mut self) -> ApiResult<()> {
        for name in std::mem::take(&mut self.unread).keys().take(MAX_ERRORS) {
            self.add_error(format!("invalid parameter: {}", excerpt(name)));
        }
        if self.errors.is_empty() {
            Ok(())
        } else {
            Err(Problem::Validation(self.errors))
        }
    }
}
