//! Parses request RSpecs of four versions into one `Topology`, and writes manifests and
//! advertisements.
//!
//! A request is read into a tree, not streamed, because its manifest is the same tree with more
//! attributes. Editors keep their layout in that tree, and other aggregates their nodes. The parser
//! is lenient: where the author's intent is clear, it warns and continues. It never validates
//! against a schema, because many published files would fail.

mod advertisement;
mod encoding;
mod error;
mod examples;
mod manifest;
mod namespaces;
mod report;
mod request;
mod text;
mod version;
mod warning;
mod xml;

pub use advertisement::{Advertisement, Component, DiskImage, SliverType, advertisement};
pub use encoding::decode;
pub use error::{Fault, RspecError};
pub use examples::{example, example_names};
pub use manifest::{Document, InterfaceView, LinkView, LoginView, Manifest, NodeView, manifest};
pub use namespaces::extensions;
pub use report::Report;
pub use request::{FRACTION, KBIT, MICROSECONDS, Options, Request, capacity_note, parse};
pub use version::Version;
#[cfg(test)]
use warning::Warning;

#[cfg(test)]
mod tests;
