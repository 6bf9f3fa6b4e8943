//! Derives a record type's stored format from its `Deserialize` implementation.
//!
//! The tracer is a deserializer that makes up a value for whatever it is asked for, and notes the
//! request. It runs once for each variant, and once without each field. `serde-reflection` works
//! the same way, but it identifies types by their Rust names, which are neither stable nor unique.

use std::any::type_name;
use std::cell::RefCell;
use std::collections::BTreeMap;

use serde::de::value::{MapDeserializer, SeqDeserializer};
use serde::de::{
    DeserializeSeed, Deserializer, EnumAccess, Error as _, IntoDeserializer, VariantAccess, Visitor,
};
use serde_json::{Error, Value};

use super::Record;

/// The JSON type of each field and variant, by its path, as in `slice.slivers.allocation:held.power`.
pub(super) type Format = BTreeMap<String, String>;

/// Ends the type of a field that a stored record may lack.
pub(super) const OPTIONAL: &str = " (optional)";

/// The kinds of string, each with a sample in which `#` stands for a hash of the field's path.
/// A field is of the first kind that it accepts.
const STRINGS: [(&str, &str); 8] = [
    ("string", "Text#"),
    ("urn", "urn:publicid:IDN+Site+kind+Name#"),
    ("uuid", "#-0000-4000-8000-000000000000"),
    ("time", "2030-01-02T03:04:05Z"),
    ("date", "2030-01-02"),
    ("address", "10.0.0.1"),
    ("subnet", "10.0.0.1/24"),
    ("ssh-key", "a AAAAAWEB"),
];

/// Also lists the sample records' keys, which covers the names that reach a key through `Display`.
pub(super) fn trace<R: Record>() -> Result<Format, Error> {
    let (state, mut format) = (RefCell::default(), Format::new());
    let mut pending = vec![R::TABLE.to_owned()];
    while let Some(path) = pending.pop() {
        let record = sample::<R>(&state, &path)?;
        let json = serde_json::to_value(&record)?;
        if serde_json::to_value(R::deserialize(&json)?)? != json {
            return Err(Error::custom(format!(
                "{path} is not read as it is written"
            )));
        }
        format.insert(format!("{}/{:?}", R::TABLE, record.key()), "key".into());
        for (found, words) in std::mem::take(&mut state.borrow_mut().types) {
            if !format.contains_key(&found) {
                pending.extend(words.is_empty().then(|| found.clone()));
            }
            let known = format.entry(found).or_default();
            if known.is_empty() {
                *known = words.join(" ");
            }
        }
    }
    for (path, words) in &mut format {
        if parent_struct(path).is_some() && run::<R>(&state, path, true).is_ok() {
            words.push_str(OPTIONAL);
        }
    }
    Ok(format)
}

/// The path of the struct that holds `path`, if that is a field.
pub(super) fn parent_struct(path: &str) -> Option<&str> {
    let (parent, name) = path.rsplit_once('.')?;
    (!name.contains(':') && !path.contains('/')).then_some(parent)
}

/// Makes a record that contains `target`. When a string is refused, it tries the next kind.
fn sample<R: Record>(state: &RefCell<State>, target: &str) -> Result<R, Error> {
    loop {
        let error = match run(state, target, false) {
            Ok(record) => return Ok(record),
            Err(error) => error,
        };
        let mut state = state.borrow_mut();
        let last = state.last_request.clone();
        match state.string_kinds.get_mut(&last) {
            Some(kind) if *kind + 1 < STRINGS.len() => *kind += 1,
            _ => return Err(Error::custom(format!("{}: {error}", last.0))),
        }
    }
}

fn run<R: Record>(state: &RefCell<State>, target: &str, omit: bool) -> Result<R, Error> {
    state.borrow_mut().types.clear();
    let path = R::TABLE.to_owned();
    R::deserialize(Tracer {
        state,
        path,
        target,
        omit,
    })
}

/// A path, and the number of earlier requests for it. A map or a tuple makes several.
type Request = (String, usize);

#[derive(Default)]
struct State {
    /// What this run was asked for at each path. A variant that it did not take has no words.
    types: BTreeMap<String, Vec<&'static str>>,
    last_request: Request,
    /// Indexes into [`STRINGS`].
    string_kinds: BTreeMap<Request, usize>,
}

#[derive(Clone)]
struct Tracer<'a> {
    state: &'a RefCell<State>,
    path: String,
    /// The run takes the variants that lead to this path, and elsewhere the first.
    target: &'a str,
    /// Whether the run leaves out the field at `target`.
    omit: bool,
}

impl Tracer<'_> {
    fn note(&self, word: &'static str) {
        let state = &mut *self.state.borrow_mut();
        let words = state.types.entry(self.path.clone()).or_default();
        state.last_request = (self.path.clone(), words.len());
        words.push(word);
    }

    fn child(&self, separator: char, name: &str) -> Self {
        let path = format!("{}{separator}{name}", self.path);
        Self {
            path,
            ..self.clone()
        }
    }
}

macro_rules! primitives {
    ($($method:ident: $value:expr,)*) => {$(
        fn $method<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
            self.note(stringify!($method).trim_start_matches("deserialize_"));
            Value::from($value).$method(visitor)
        }
    )*};
}

type Names = &'static [&'static str];

impl<'de> Deserializer<'de> for Tracer<'_> {
    type Error = Error;

    primitives! {
        deserialize_bool: true, deserialize_f32: 1, deserialize_f64: 1,
        deserialize_i8: 1, deserialize_i16: 1, deserialize_i32: 1, deserialize_i64: 1,
        deserialize_u8: 1, deserialize_u16: 1, deserialize_u32: 1, deserialize_u64: 1,
    }

    serde::forward_to_deserialize_any! {
        char bytes byte_buf unit unit_struct tuple_struct identifier ignored_any
    }

    /// `flatten`, `untagged` and `tag` also end up here. They hide their names, so they are refused.
    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        self.note("json");
        if type_name::<V::Value>() != type_name::<Value>() {
            return Err(Error::custom("its type does not tell serde its names"));
        }
        visitor.visit_bool(true)
    }

    fn deserialize_str<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        let count = self
            .state
            .borrow()
            .types
            .get(&self.path)
            .map_or(0, Vec::len);
        let request = (self.path.clone(), count);
        let (word, text) = STRINGS[*self
            .state
            .borrow_mut()
            .string_kinds
            .entry(request)
            .or_default()];
        self.note(word);
        let hash = format!("{:08x}", crc32fast::hash(self.path.as_bytes()));
        visitor.visit_string(text.replace('#', &hash))
    }

    fn deserialize_string<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        self.deserialize_str(visitor)
    }

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        self.note("nullable");
        visitor.visit_some(self)
    }

    fn deserialize_newtype_struct<V: Visitor<'de>>(
        self,
        _: &str,
        visitor: V,
    ) -> Result<V::Value, Error> {
        visitor.visit_newtype_struct(self)
    }

    fn deserialize_seq<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        self.note("list");
        visitor.visit_seq(SeqDeserializer::new([self].into_iter()))
    }

    fn deserialize_tuple<V: Visitor<'de>>(
        self,
        length: usize,
        visitor: V,
    ) -> Result<V::Value, Error> {
        self.note("tuple");
        visitor.visit_seq(SeqDeserializer::new(std::iter::repeat_n(self, length)))
    }

    fn deserialize_map<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        self.note("map");
        visitor.visit_map(MapDeserializer::new([(self.clone(), self)].into_iter()))
    }

    fn deserialize_struct<V: Visitor<'de>>(
        self,
        _: &str,
        fields: Names,
        visitor: V,
    ) -> Result<V::Value, Error> {
        self.note("struct");
        let fields = fields.iter().map(|name| (*name, self.child('.', name)));
        let given = fields.filter(|(_, field)| !(self.omit && field.path == self.target));
        visitor.visit_map(MapDeserializer::new(given))
    }

    fn deserialize_enum<V: Visitor<'de>>(
        self,
        _: &str,
        variants: Names,
        visitor: V,
    ) -> Result<V::Value, Error> {
        self.note("enum");
        let mut chosen = variants[0];
        for name in variants {
            let path = self.child(':', name).path;
            let rest = self.target.strip_prefix(&path);
            if rest.is_some_and(|rest| rest.is_empty() || rest.starts_with(['.', ':'])) {
                chosen = name;
            }
            self.state.borrow_mut().types.entry(path).or_default();
        }
        visitor.visit_enum(Variant(chosen, self.child(':', chosen)))
    }
}

impl IntoDeserializer<'_, Error> for Tracer<'_> {
    type Deserializer = Self;

    fn into_deserializer(self) -> Self {
        self
    }
}

struct Variant<'a>(&'static str, Tracer<'a>);

impl<'de, 'a> EnumAccess<'de> for Variant<'a> {
    type Error = Error;
    type Variant = Tracer<'a>;

    fn variant_seed<S: DeserializeSeed<'de>>(
        self,
        seed: S,
    ) -> Result<(S::Value, Tracer<'a>), Error> {
        Ok((seed.deserialize(Value::from(self.0))?, self.1))
    }
}

impl<'de> VariantAccess<'de> for Tracer<'_> {
    type Error = Error;

    fn unit_variant(self) -> Result<(), Error> {
        self.note("unit");
        Ok(())
    }

    fn newtype_variant_seed<S: DeserializeSeed<'de>>(self, seed: S) -> Result<S::Value, Error> {
        seed.deserialize(self)
    }

    fn tuple_variant<V: Visitor<'de>>(self, length: usize, visitor: V) -> Result<V::Value, Error> {
        self.deserialize_tuple(length, visitor)
    }

    fn struct_variant<V: Visitor<'de>>(self, fields: Names, visitor: V) -> Result<V::Value, Error> {
        self.deserialize_struct("", fields, visitor)
    }
}
