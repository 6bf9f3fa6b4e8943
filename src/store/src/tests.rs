use std::collections::BTreeMap;
use std::fs;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;

use serde::{Deserialize, Serialize};
use tempfile::TempDir;

use super::*;

#[derive(Serialize, Deserialize)]
struct Note<const CACHED: bool> {
    name: String,
    text: String,
}

impl<const CACHED: bool> tables::Sealed for Note<CACHED> {}

impl<const CACHED: bool> Record for Note<CACHED> {
    const TABLE: &'static str = if CACHED { "note" } else { "cold-note" };
    const CACHED: bool = CACHED;

    fn to_json(&self) -> serde_json::Result<Vec<u8>> {
        serde_json::to_vec(self)
    }

    fn from_json(json: &[u8]) -> serde_json::Result<Self> {
        serde_json::from_slice(json)
    }

    fn key(&self) -> String {
        self.name.clone()
    }
}

/// Sets, or with `None` deletes, a note in both tables.
fn set(txn: &mut Txn<'_>, name: &str, text: Option<&str>) -> Result<(), StoreError> {
    fn one<const C: bool>(txn: &mut Txn<'_>, name: &str, text: Option<&str>) {
        match text.map(str::to_owned) {
            Some(text) => {
                let name = name.to_owned();
                txn.put(Note::<C> { name, text }).unwrap();
            }
            None => txn.delete::<Note<C>>(name),
        }
    }
    one::<true>(txn, name, text);
    one::<false>(txn, name, text);
    Ok(())
}

fn notes(view: &View<'_>, prefix: &str, count: usize) -> Vec<(String, String)> {
    fn of<const C: bool>(found: Vec<Arc<Note<C>>>) -> Vec<(String, String)> {
        let pair = |note: &Arc<Note<C>>| (note.name.clone(), note.text.clone());
        found.iter().map(pair).collect()
    }
    let cached = of::<true>(view.first(prefix, count).unwrap());
    assert_eq!(cached, of::<false>(view.first(prefix, count).unwrap()));
    cached
}

fn names(store: &Store) -> Vec<String> {
    let all = store.read(|view| notes(view, "", usize::MAX));
    all.into_iter().map(|(name, _)| name).collect()
}

/// A closed store with the notes `a`, `b` and `c`. Only the base store still has `a`.
async fn closed() -> TempDir {
    let folder = tempfile::tempdir().unwrap();
    let store = Store::open(folder.path()).unwrap();
    store.write(|txn| set(txn, "a", Some("Aachen"))).unwrap();
    for letter in ["x", "y", "z"] {
        checkpoint(&store);
        let text = letter.repeat(200_000);
        store.write(|txn| set(txn, "b", Some(&text))).unwrap();
    }
    for (name, text) in [("b", "Bergen"), ("c", "Cork")] {
        store.durable().await.unwrap();
        store.write(|txn| set(txn, name, Some(text))).unwrap();
    }
    folder
}

/// Makes the checkpoint thread write all applied changes to the base store.
pub(super) fn checkpoint(store: &Store) {
    let serial = store.engine.layers.read().serial();
    while store.engine.journal.lock().checkpointed < serial {
        *store.engine.checkpoint_error.lock() = Some("a reason to try at once".into());
        store.threads.wake_checkpointer();
        std::thread::sleep(std::time::Duration::from_millis(1));
    }
}

/// Changes the first letter of `text` wherever one of the store's files has it.
fn corrupt(folder: &TempDir, text: &str) {
    let mut corrupted = 0;
    for name in ["journal-a", "journal-b", "records-1/db"] {
        let path = folder.path().join(name);
        let (contents, file) = (fs::read(&path), fs::File::options().write(true).open(&path));
        for (at, found) in contents.unwrap().windows(text.len()).enumerate() {
            if found == text.as_bytes() {
                (file.as_ref().unwrap().write_all_at(b"?", at as u64)).unwrap();
                corrupted += 1;
            }
        }
    }
    assert!(corrupted > 0, "no file has {text}");
}

/// Every file under `path`, with a checksum of its contents.
pub(super) fn contents(path: &Path) -> BTreeMap<PathBuf, u32> {
    match fs::read_dir(path) {
        Ok(entries) => (entries.flat_map(|entry| contents(&entry.unwrap().path()))).collect(),
        Err(_) => [(path.into(), crc32fast::hash(&fs::read(path).unwrap()))].into(),
    }
}

/// Asserts that the store is refused as damaged, and that its files are unchanged.
fn assert_damaged(folder: &TempDir, what: &str) {
    let before = contents(folder.path());
    for _ in 0..2 {
        let error = Store::open(folder.path()).err();
        let is_damaged = matches!(error, Some(StoreError::Damaged { .. }));
        assert!(is_damaged, "{what}: {error:?}");
        assert_eq!(contents(folder.path()), before, "{what}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_refused_transaction_leaves_nothing_and_an_accepted_one_lasts() {
    let folder = tempfile::tempdir().unwrap();
    let store = Store::open(folder.path()).unwrap();
    store.write(|txn| set(txn, "kept", Some(""))).unwrap();
    let refused: Result<(), _> = store.write(|txn| {
        set(txn, "lost", Some(""))?;
        set(txn, "kept", None)?;
        Err(StoreError::Closed)
    });
    assert!(refused.is_err());
    store.durable().await.unwrap();
    assert_eq!(names(&store), ["kept"]);
    let second = Store::open(folder.path());
    assert!(matches!(second, Err(StoreError::Locked(_))));

    drop(store);
    assert_eq!(names(&Store::open(folder.path()).unwrap()), ["kept"]);
}

#[test]
fn it_agrees_with_a_map_through_checkpoints_and_reopening() {
    let (folder, mut random) = (tempfile::tempdir().unwrap(), fastrand::Rng::with_seed(1));
    let (mut store, mut model) = (Store::open(folder.path()).unwrap(), BTreeMap::new());
    let expected = |model: &BTreeMap<String, String>, prefix: &str, count| {
        let matching = model.clone().into_iter();
        let matching = matching.filter(|(name, _)| name.starts_with(prefix));
        matching.take(count).collect::<Vec<_>>()
    };
    for _ in 0..300 {
        let prefix = *random.choice(&["", "a", "b\n", "\u{10ffff}"]).unwrap();
        let count = random.usize(..12);
        let change = |txn: &mut Txn<'_>| {
            for _ in 0..random.usize(1..4) {
                let name = format!("{prefix}{}", random.u8(..4));
                // With the rest of its JSON, a record is close to a whole number of chunks.
                let length = random.usize(..3) * 6000 + random.usize(5970..5985);
                let text = random.bool().then(|| "x".repeat(length));
                set(txn, &name, text.as_deref())?;
                match text {
                    Some(text) => model.insert(name, text),
                    None => model.remove(&name),
                };
            }
            assert_eq!(notes(txn, prefix, count), expected(&model, prefix, count));
            Ok::<_, StoreError>(())
        };
        store.write(change).unwrap();
        match random.u8(..20) {
            0 => {
                drop(store);
                store = Store::open(folder.path()).unwrap();
            }
            1 | 2 => checkpoint(&store),
            _ => {}
        }
        let all = store.read(|view| notes(view, "", usize::MAX));
        assert_eq!(all, expected(&model, "", usize::MAX));
        let last = store.last::<Note<false>>("a", "3", 2, |_| true).unwrap();
        let below = model.range("a".to_owned().."a3".to_owned()).rev().take(2);
        assert!(last.iter().map(|it| &it.name).eq(below.map(|it| it.0)));
    }
}

#[test]
fn the_base_store_is_compacted_and_has_no_loose_files() {
    let folder = tempfile::tempdir().unwrap();
    let store = Store::open(folder.path()).unwrap();
    let text = "x".repeat(300_000);
    for text in [Some(text.as_str()), None] {
        for number in 0..8 {
            store
                .write(|txn| set(txn, &number.to_string(), text))
                .unwrap();
        }
        checkpoint(&store);
        let blobs = fs::read_dir(folder.path().join("records-1/blobs"));
        assert!(text.is_none() || blobs.unwrap().count() == 0);
    }
    // Compaction follows a checkpoint, so it has finished when the next checkpoint has.
    store.write(|txn| set(txn, "kept", Some(""))).unwrap();
    checkpoint(&store);
    let base = store.engine.layers.read().base.clone().unwrap();
    assert!(base.bytes_on_disk().unwrap() < 2 << 20);
    assert!(!folder.path().join("records-1").exists());
    drop((base, store));
    assert_eq!(names(&Store::open(folder.path()).unwrap()), ["kept"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_torn_last_transaction_is_dropped_whole() {
    let folder = closed().await;
    // A crash that tears a transaction also prevents its sync marker.
    corrupt(&folder, "Cork");
    corrupt(&folder, r#""synced":6"#);
    let store = Store::open(folder.path()).unwrap();
    assert_eq!(names(&store), ["a", "b"]);
    store.write(|txn| set(txn, "d", Some("Delft"))).unwrap();
    drop(store);
    assert_eq!(names(&Store::open(folder.path()).unwrap()), ["a", "b", "d"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_record_that_is_lost_from_the_base_store_or_the_journal_is_noticed() {
    for text in ["Aachen", "Bergen", "Cork"] {
        let folder = closed().await;
        corrupt(&folder, text);
        assert_damaged(&folder, text);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_store_that_lost_a_file_is_not_taken_for_a_new_one() {
    for name in ["journal-a", "journal-b", "records-1/db"] {
        let folder = closed().await;
        let path = folder.path().join(name);
        fs::write(&path, "").unwrap();
        assert_damaged(&folder, name);
        fs::remove_file(&path).unwrap();
        assert_damaged(&folder, name);
        fs::remove_file(folder.path().join(format::VERSION_FILE)).unwrap();
        assert_damaged(&folder, name);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_damaged_base_store_is_not_repaired_by_dropping_what_follows() {
    let folder = closed().await;
    let path = folder.path().join("records-1/db");
    let at = fs::read(&path).unwrap();
    let at = at.windows(6).position(|it| it == b"Aachen").unwrap() as u64;
    let file = || fs::File::options().write(true).open(&path).unwrap();
    file().write_all_at(b"?", at).unwrap();
    assert_damaged(&folder, "one byte");
    file().write_all_at(b"A", at).unwrap();
    assert_eq!(names(&Store::open(folder.path()).unwrap()), ["a", "b", "c"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_transaction_that_outlived_a_crash_is_not_taken_for_torn_later() {
    let folder = closed().await;
    corrupt(&folder, r#""synced":6"#);
    assert_eq!(names(&Store::open(folder.path()).unwrap()), ["a", "b", "c"]);
    corrupt(&folder, "Cork");
    assert_damaged(&folder, "Cork");
}

#[tokio::test(flavor = "multi_thread")]
async fn an_unfinished_snapshot_or_copy_is_removed() {
    let folder = closed().await;
    let left = ["records-1/snap.7FFFFFFFFFFFFFFF.generating", "records-2/db"];
    let left = left.map(|name| folder.path().join(name));
    fs::create_dir(folder.path().join("records-2")).unwrap();
    left.iter().for_each(|it| fs::write(it, "half").unwrap());
    assert_eq!(names(&Store::open(folder.path()).unwrap()), ["a", "b", "c"]);
    assert!(!left.iter().any(|it| it.exists()));
}

#[test]
fn a_store_of_another_format_is_refused() {
    let folder = tempfile::tempdir().unwrap();
    drop(Store::open(folder.path()).unwrap());
    fs::write(folder.path().join(format::VERSION_FILE), "3\n").unwrap();
    let opened = Store::open(folder.path());
    assert!(matches!(opened, Err(StoreError::TooNew { found: 3, .. })));
    fs::write(folder.path().join(format::VERSION_FILE), "1\n").unwrap();
    let opened = Store::open(folder.path());
    assert!(matches!(opened, Err(StoreError::TooOld { found: 1, .. })));
}
