//! The name of an image in a registry: `HOST[:PORT]/NAME[:TAG][@DIGEST]`.

use super::oci::Digest;

#[derive(Debug, PartialEq)]
pub struct Reference {
    /// The registry's host, with its port if it has one.
    pub(super) host: String,
    pub(super) repository: String,
    pub(super) tag: String,
    pub(super) digest: Option<Digest>,
}

impl Reference {
    /// As for Docker, the first part is a host only if it has a dot or a port, or is `localhost`.
    pub(super) fn parse(text: &str) -> Option<Self> {
        let text = text.strip_prefix("docker://").unwrap_or(text);
        let (host, rest) = text.split_once('/')?;
        let (rest, digest) = match rest.split_once('@') {
            Some((rest, digest)) => (rest, Some(digest.to_owned().try_into().ok()?)),
            None => (rest, None),
        };
        let (repository, tag) = rest.split_once(':').unwrap_or((rest, "latest"));
        let is_word = |word: &str, marks: &str| {
            let is_allowed = |c: char| c.is_ascii_alphanumeric() || marks.contains(c);
            !word.is_empty() && !word.starts_with('.') && word.chars().all(is_allowed)
        };
        let is_host = is_word(host, ".-:[]") && (host.contains(['.', ':']) || host == "localhost");
        let is_name = repository
            .split('/')
            .chain([tag])
            .all(|word| is_word(word, "._-"));
        (is_host && is_name).then(|| Self {
            host: host.to_owned(),
            repository: repository.to_owned(),
            tag: tag.to_owned(),
            digest,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_port_is_not_a_tag_and_a_path_is_not_a_reference() {
        let parts =
            |text| Reference::parse(text).map(|it| [it.host, it.repository, it.tag].join(" "));
        assert_eq!(
            parts("localhost:5000/a/b").unwrap(),
            "localhost:5000 a/b latest"
        );
        assert_eq!(
            parts("docker://r.example/a:1.2").unwrap(),
            "r.example a 1.2"
        );
        for text in [
            "debian:12",
            "labs/root.tar",
            "./root.tar",
            "/tmp/x",
            "r.example/../x",
            "r.example/a@md5:0",
        ] {
            assert_eq!(parts(text), None, "{text}");
        }
    }
}
