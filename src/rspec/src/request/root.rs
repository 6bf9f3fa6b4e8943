//! The root element: which version this is, and which elements are RSpec's own.

use tessera_model::time::{self, Timestamp};

use crate::Version;
use crate::error::{Fault, RspecError};
use crate::text::excerpt;
use crate::warning::{Warning, Warnings};
use crate::xml::{Element, Namespace, Position};

/// Moves RSpec's own elements to the core namespace, in lower case.
pub fn recognise(root: &mut Element, warnings: &mut Warnings) -> Result<Version, RspecError> {
    if !root.name.eq_ignore_ascii_case("rspec") {
        return Err(RspecError::of(root, Fault::NotAnRspec));
    }
    if has_type(root, "advertisement") {
        return Err(RspecError::of(root, Fault::Advertisement));
    }
    let uri = root.extension_uri().unwrap_or_default().to_owned();
    mark_core(root, &uri, true);
    Ok(Version::of_namespace(&uri).unwrap_or_else(|| {
        let is_v0 = root.all("node").any(|n| n.get("virtual_id").is_some());
        let version = if is_v0 { Version::V0_1 } else { Version::V3 };
        warnings.add(Warning::GuessedVersion(version));
        version
    }))
}

/// Replaces the XML parser's error if the text was never meant as an RSpec, because advice on its
/// markup or DOCTYPE would then mislead. XML that exceeds a limit is still told of the limit.
pub fn unless_other_format(text: &str, error: RspecError) -> RspecError {
    let is_rspec = |tag: &str| {
        let name = tag
            .split(|c: char| c.is_whitespace() || "/>".contains(c))
            .next();
        let local = name.and_then(|name| name.rsplit(':').next());
        local.is_some_and(|local| local.eq_ignore_ascii_case("rspec"))
    };
    let start = text.trim_start_matches('\u{feff}').trim_start();
    let starts = |with: &str| {
        start
            .get(..with.len())
            .is_some_and(|it| it.eq_ignore_ascii_case(with))
    };
    // A web page may quote an RSpec.
    let is_web_page = starts("<!doctype html") || starts("<html");
    let is_oversized_xml = starts("<") && matches!(error.fault, Fault::TooMany { .. });
    let keeps_error = || is_oversized_xml || text.split('<').skip(1).any(is_rspec);
    if start.is_empty() || !is_web_page && keeps_error() {
        return error;
    }
    let fault = if error.is_malformed() {
        Fault::NotXml
    } else {
        Fault::NotAnRspec
    };
    RspecError::at(Position::START, fault)
}

pub fn expiry(root: &Element, warnings: &mut Warnings) -> Option<Timestamp> {
    let has_sliver = |node: &Element| node.get_any(&["sliver_id", "sliver_urn"]).is_some();
    if has_type(root, "manifest") || root.all("node").any(has_sliver) {
        return None;
    }
    let text = root.get_any(&["expires", "valid_until"])?;
    time::parse(text)
        .inspect_err(|_| warnings.add(Warning::UnreadableExpiry(excerpt(text))))
        .ok()
}

fn has_type(root: &Element, kind: &str) -> bool {
    root.get("type")
        .is_some_and(|t| t.eq_ignore_ascii_case(kind))
}

fn mark_core(element: &mut Element, root_uri: &str, parent_is_core: bool) {
    let is_core = match element.extension_uri().unwrap_or_default() {
        "" => parent_is_core,
        uri => uri == root_uri || Version::of_namespace(uri).is_some(),
    };
    if is_core {
        element.namespace = Namespace::Core;
        if parent_is_core {
            element.name.make_ascii_lowercase();
        }
    }
    for child in &mut element.children {
        mark_core(child, root_uri, is_core);
    }
}
