//! URNs, dates and template text: what is read can be written, and reads back the same.

use serde_json::{Map, Value};
use tessera_model::service::{Reference, substitute};
use tessera_model::time;
use tessera_model::urn::Urn;

use crate::text;

pub fn urn(text: &str) {
    let Ok(urn) = text.parse::<Urn>() else {
        return;
    };
    assert!(urn.to_string().eq_ignore_ascii_case(text));
    assert_eq!(urn.key().parse().as_ref(), Ok(&urn));
    let rebuilt = Urn::new(urn.authority(), urn.kind(), urn.name());
    assert_eq!(rebuilt.as_ref(), Ok(&urn));
    let ours = Urn::new("lab.example", "authority", "sa").unwrap();
    let is_ours = (urn.authority().to_ascii_lowercase() + ":").starts_with("lab.example:");
    assert_eq!(ours.is_authority_over(&urn), is_ours);
}

pub fn date(text: &str) {
    let Ok(date) = time::parse(text) else {
        return;
    };
    assert!(date <= time::NEVER);
    assert_eq!(time::parse(&time::format(date)), Ok(date));
    let stored = serde_json::to_string(&date).unwrap();
    assert_eq!(serde_json::from_str(&stored).ok(), Some(date));
}

pub fn template(text: &str) {
    assert_eq!(substitute(text, |_| None), text);
    let same = substitute(text, |reference| match reference {
        Reference::Name(name) => Some(format!("${name}")),
        Reference::Path(path) => Some(format!("${{{path}}}")),
    });
    assert_eq!(same, text);

    let quoted = text::parse(&format!("A=\"{}\"", text::escape(text))).unwrap();
    assert_eq!(Value::from(quoted), serde_json::json!({ "A": text }));
    if let Ok(read) = text::parse(text) {
        assert_eq!(text::parse(&written(&read)), Ok(read));
    }
}

fn written(attributes: &Map<String, Value>) -> String {
    let attribute = |(name, value): (&String, &Value)| match value {
        Value::Array(vectors) => (vectors.iter())
            .map(|vector| format!("{name}=[{}]\n", written(vector.as_object().unwrap())))
            .collect(),
        _ => format!("{name}=\"{}\"\n", text::escape(value.as_str().unwrap())),
    };
    attributes.iter().map(attribute).collect()
}
