//! Paths of the engine's API, built from parts so that no name can change their meaning.

use std::fmt::{Display, Write};

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};

const RESERVED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_');

#[derive(Clone, Debug)]
pub struct Route {
    path: String,
    query: Vec<String>,
    pub(super) is_global: bool,
}

/// A path beneath `/1.0`, in the site's project.
pub fn route<'a>(segments: impl IntoIterator<Item = &'a str>) -> Route {
    let mut path = "/1.0".to_owned();
    for segment in segments {
        let _ = write!(path, "/{}", escape(segment));
    }
    Route {
        path,
        query: Vec::new(),
        is_global: false,
    }
}

impl Route {
    pub fn query(mut self, name: &str, value: impl Display) -> Self {
        let value = value.to_string();
        self.query.push(format!("{name}={}", escape(&value)));
        self
    }

    /// Makes a listing return whole objects instead of their paths.
    pub fn recursive(self) -> Self {
        self.query("recursion", 1)
    }

    /// Leaves out the project, for a resource that is in none or in the engine's default one.
    pub fn global(mut self) -> Self {
        self.is_global = true;
        self
    }

    pub(super) fn uri(&self, project: &str) -> String {
        let project = (!self.is_global).then(|| format!("project={}", escape(project)));
        let query = Vec::from_iter(self.query.iter().cloned().chain(project));
        if query.is_empty() {
            self.path.clone()
        } else {
            format!("{}?{}", self.path, query.join("&"))
        }
    }
}

fn escape(text: &str) -> impl Display {
    utf8_percent_encode(text, RESERVED)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_are_escaped() {
        let odd = route(["instances", "../a?b"]).query("target", "m&n=1");
        assert_eq!(
            odd.uri("p q"),
            "/1.0/instances/%2E%2E%2Fa%3Fb?target=m%26n%3D1&project=p%20q"
        );
        assert_eq!(route([]).global().uri("p"), "/1.0");
    }
}
