//! The extensions that Tessera reads or writes.

use super::Version;

/// An XML namespace, and the prefix that Tessera writes it with.
#[derive(Clone, Copy)]
pub struct Extension {
    pub prefix: &'static str,
    pub uri: &'static str,
}

pub const EMULAB: Extension = Extension {
    prefix: "emulab",
    uri: "http://www.protogeni.net/resources/rspec/ext/emulab/1",
};
pub const DELAY: Extension = Extension {
    prefix: "delay",
    uri: "http://www.protogeni.net/resources/rspec/ext/delay/1",
};
pub const SHARED_VLAN: Extension = Extension {
    prefix: "sharedvlan",
    uri: "http://www.geni.net/resources/rspec/ext/shared-vlan/1",
};
pub const USER: Extension = Extension {
    prefix: "user",
    uri: "http://www.geni.net/resources/rspec/ext/user/1",
};
pub const OPSTATE: Extension = Extension {
    prefix: "",
    uri: "http://www.geni.net/resources/rspec/ext/opstate/1",
};
pub const SLIVER_INFO: Extension = Extension {
    prefix: "info",
    uri: "http://groups.geni.net/exogeni/attachment/wiki/RspecExtensions/sliver-info/1",
};
pub const TESSERA: Extension = Extension {
    prefix: "tessera",
    uri: "urn:tessera:rspec:1",
};
pub const SCHEMA_INSTANCE: Extension = Extension {
    prefix: "xsi",
    uri: "http://www.w3.org/2001/XMLSchema-instance",
};

/// The namespaces of the extensions that documents of `version` may use.
pub fn extensions(version: Version) -> Vec<&'static str> {
    let known = [
        EMULAB,
        DELAY,
        SHARED_VLAN,
        USER,
        OPSTATE,
        SLIVER_INFO,
        TESSERA,
    ]
    .into_iter();
    known
        .filter(|_| !version.is_v0())
        .map(|extension| extension.uri)
        .collect()
}

impl Extension {
    /// Whether `uri` is this namespace, under whichever scheme and host it was published.
    pub fn matches(self, uri: &str) -> bool {
        fn tail(uri: &str) -> &str {
            let uri = uri.trim_end_matches('/');
            uri.split_once("/rspec/ext/").map_or(uri, |(_, tail)| tail)
        }
        tail(uri) == tail(self.uri)
    }

    /// Guesses the namespace of a `prefix` that the document does not declare.
    pub fn guess(prefix: &str) -> String {
        [EMULAB, DELAY, SHARED_VLAN, TESSERA, SCHEMA_INSTANCE]
            .iter()
            .find(|known| known.prefix == prefix)
            .map_or_else(|| "urn:undeclared".to_owned(), |known| known.uri.to_owned())
    }
}
