//! RSpecs in and out: four versions in, one `Topology`; manifests and advertisements out.
//!
//! A request is read into a tree, not streamed, because its manifest is the same tree with more
//! attributes: editors keep their layout in it and other aggregates their nodes. Reading is
//! lenient. Where the writer's intent is clear it warns and carries on, and never consults a
//! schema, which many published files fail.

mod advertisement;
mod encoding;
mod error;
mod examples;
mod manifest;
mod namespaces;
mod report;
mod request;
mod version;
mod warning;
mod xml;

pub use advertisement::{Component, DiskImage, Offer, SliverType, advertisement};
pub use encoding::decode;
pub use error::{Fault, RspecError};
pub use examples::{example, example_names};
pub use manifest::{Document, InterfaceView, LinkView, LoginView, Manifest, NodeView, manifest};
pub use namespaces::extensions;
pub use report::Report;
pub use request::{FRACTION, KBIT, MICROSECONDS, Options, Request, parse};
pub use version::Version;
#[cfg(test)]
use warning::Warning;

#[cfg(test)]
mod tests;
