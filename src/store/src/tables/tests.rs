//! Compares the record types with the released format, which `format.txt` lists.

use super::tracer::{Format, OPTIONAL, parent_struct, trace};
use super::*;

const REMOVED: &str = "was renamed or removed, but stored records have it. Keep the stored name \
    with #[serde(rename = \"...\")], or add a migration and then edit format.txt";
const CHANGED: &str = "changed its type or lost its default, so stored records may not load. \
    Undo that, or add a migration and then edit format.txt";
const REQUIRED: &str = "is new and has no default, so stored records would not load. \
    Give it #[serde(default)]";
const UNLISTED: &str = "is compatible with stored records. Put this line in format.txt";

fn parse(list: &str) -> Format {
    let lines = list.lines().filter(|line| !line.starts_with('#'));
    let pairs = lines.map(|line| line.split_once(" = ").unwrap());
    pairs
        .map(|(path, words)| (path.into(), words.into()))
        .collect()
}

/// Each line that differs, with what to do about it.
fn compare(released: &Format, today: &Format) -> Vec<(String, &'static str)> {
    let removed = released
        .iter()
        .filter(|(path, _)| !today.contains_key(*path));
    let removed = removed.map(|(path, words)| (format!("{path} = {words}"), REMOVED));
    let others = today.iter().filter_map(|(path, words)| {
        let is_in_old_struct = parent_struct(path).is_some_and(|it| released.contains_key(it));
        let advice = match released.get(path) {
            Some(old) if old == words => return None,
            Some(old) if words.strip_suffix(OPTIONAL) != Some(old) => CHANGED,
            None if is_in_old_struct && !words.ends_with(OPTIONAL) => REQUIRED,
            _ => UNLISTED,
        };
        Some((format!("{path} = {words}"), advice))
    });
    removed.chain(others).collect()
}

#[test]
fn every_table_has_the_released_format() {
    let mut today = Format::new();
    macro_rules! add {
        ($record:ty, $($rest:tt)*) => {
            today.extend(trace::<$record>().expect(
                "a stored type must derive Deserialize without flatten, untagged, tag or alias, \
                 and a new kind of string needs a sample in tracer.rs",
            ))
        };
    }
    for_each_table!(add);
    let differences = compare(&parse(include_str!("format.txt")), &today);
    let report = differences
        .iter()
        .map(|(line, advice)| format!("\n{line}\n    {advice}."));
    assert!(differences.is_empty(), "{}", String::from_iter(report));
}

/// Defines a record type `T` in the table `t`, and traces it.
macro_rules! traced {
    ($($item:tt)*) => {{
        #[derive(Serialize, Deserialize)]
        $($item)*
        impl_record!(T, "t", |_it| String::new());
        trace::<T>()
    }};
}

#[test]
fn each_kind_of_change_gets_its_advice() {
    let released = traced!(
        struct T {
            a: u8,
        }
    )
    .unwrap();
    let advice = |today: serde_json::Result<Format>| {
        Vec::from_iter(
            compare(&released, &today.unwrap())
                .into_iter()
                .map(|it| it.1),
        )
    };
    assert_eq!(
        advice(traced!(
            struct T {
                #[serde(rename = "a")]
                b: u8,
            }
        )),
        [""; 0]
    );
    assert_eq!(
        advice(traced!(
            struct T {
                b: u8,
            }
        )),
        [REMOVED, REQUIRED]
    );
    assert_eq!(
        advice(traced!(
            struct T {
                a: String,
            }
        )),
        [CHANGED]
    );
    assert_eq!(
        advice(traced!(
            struct T {
                a: u8,
                b: u8,
            }
        )),
        [REQUIRED]
    );
    assert_eq!(
        advice(traced!(
            struct T {
                a: u8,
                #[serde(default)]
                b: u8,
            }
        )),
        [UNLISTED]
    );
    let new_table = compare(&Format::new(), &released);
    assert_eq!(new_table[0], ("t = struct".into(), UNLISTED));

    let [old, new] = [
        traced!(
            enum T {
                A,
                B,
            }
        ),
        traced!(
            enum T {
                A,
                C,
            }
        ),
    ]
    .map(Result::unwrap);
    let renamed = [
        ("t:B = unit".into(), REMOVED),
        ("t:C = unit".into(), UNLISTED),
    ];
    assert_eq!(compare(&old, &new), renamed);
}

#[test]
fn a_type_that_hides_its_names_is_refused() {
    assert!(
        traced!(
            struct T {
                #[serde(flatten)]
                a: Counter,
            }
        )
        .is_err()
    );
    assert!(
        traced!(
            #[serde(untagged)]
            enum T {
                A(bool),
            }
        )
        .is_err()
    );
    assert!(
        traced!(
            struct T {
                #[serde(rename(serialize = "b"))]
                a: Option<u8>,
            }
        )
        .is_err()
    );
}
