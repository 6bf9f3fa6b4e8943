//! The shipped chain is empty, so these tests bring their own. An empty chain is the first release.

use std::collections::BTreeSet;
use std::fs;
use std::io::{BufRead, BufReader};
use std::os::unix::process::ExitStatusExt;
use std::path::Path;
use std::process::{Command, Stdio};

use rustix::process::PTracer;
use serde_json::value::to_raw_value;
use serde_json::{Value, json};
use tempfile::TempDir;

use super::*;
use crate::Store;
use crate::frame::{Digest, find_all};
use crate::tests::{checkpoint, contents};

/// No step can be run twice, or skipped, without changing the result.
const CHAIN: &[Migration] = &[double_sizes, move_and_drop, add_total];
const STRACE_OPTIONS: &str = "TESSERA_TEST_STRACE_OPTIONS";

fn record(table: &str, key: &str, value: &Value) -> RawRecord {
    let (table, key, value) = (table.into(), key.into(), to_raw_value(value).unwrap());
    RawRecord { table, key, value }
}

fn double_sizes(mut records: Vec<RawRecord>) -> Result<Vec<RawRecord>, StepError> {
    for record in records.iter_mut().filter(|it| it.table == "disk") {
        let mut value: Value = serde_json::from_str(record.value.get())?;
        value["size"] = (value["size"].as_u64().ok_or("a disk has no size")? * 2).into();
        record.value = to_raw_value(&value)?;
    }
    Ok(records)
}

fn move_and_drop(mut records: Vec<RawRecord>) -> Result<Vec<RawRecord>, StepError> {
    records.retain(|it| it.table != "obsolete");
    for record in records.iter_mut().filter(|it| it.table == "disk") {
        (record.table, record.key) = ("volume".into(), record.key.to_lowercase());
    }
    Ok(records)
}

fn add_total(mut records: Vec<RawRecord>) -> Result<Vec<RawRecord>, StepError> {
    records.push(record("total", "", &json!(records.len())));
    Ok(records)
}

/// The records in format 2 or 5. One is larger than a journal file.
fn expected(format: u32) -> Vec<RawRecord> {
    let notes = "x".repeat(600_000);
    let kept = record("kept", "k", &json!("unchanged"));
    match format {
        2 => vec![
            record("disk", "A", &json!({"size": 1})),
            record("disk", "B", &json!({"notes": notes, "size": 2})),
            kept,
            record("obsolete", "o", &json!(null)),
        ],
        5 => vec![
            kept,
            record("total", "", &json!(3)),
            record("volume", "a", &json!({"size": 2})),
            record("volume", "b", &json!({"notes": notes, "size": 4})),
        ],
        _ => panic!("the records are in format {format}"),
    }
}

/// A closed store of format 2, with records in both the base store and the journal.
fn old_store() -> TempDir {
    let folder = tempfile::tempdir().unwrap();
    let store = Store::open_with(folder.path(), &[]).unwrap();
    for record in expected(2) {
        checkpoint(&store);
        store.import(&record).unwrap();
    }
    folder
}

/// Opens the store without migrating it, checks that all its records are of one format, and
/// returns that format.
fn whole_format(path: &Path) -> u32 {
    let engine = Engine::open(path, final_format(CHAIN)).unwrap();
    let expected = Records::from_iter(expected(engine.format()).iter().map(RawRecord::encode));
    assert!(
        engine.layers.read().all().unwrap() == expected,
        "the records are mixed"
    );
    engine.format()
}

fn migrate(path: &Path) {
    drop(Store::open_with(path, CHAIN).unwrap());
    assert_eq!((whole_format(path), Store::format(path).unwrap()), (5, 5));
}

fn is_too_new_for(path: &Path, chain: &[Migration]) -> bool {
    match Store::open_with(path, chain) {
        Ok(_) => false,
        Err(StoreError::TooNew { found: 5, .. }) => true,
        Err(error) => panic!("{error}"),
    }
}

#[test]
fn each_step_runs_once_from_any_format() {
    for start in 0..=CHAIN.len() {
        let folder = old_store();
        drop(Store::open_with(folder.path(), &CHAIN[..start]).unwrap());
        migrate(folder.path());
        assert!(is_too_new_for(folder.path(), &CHAIN[..2]));
    }
}

#[test]
fn a_new_store_starts_in_the_newest_format() {
    let folder = tempfile::tempdir().unwrap();
    for _ in 0..2 {
        let store = Store::open_with(folder.path(), CHAIN).unwrap();
        assert_eq!(
            (store.engine.format(), store.export().unwrap().len()),
            (5, 0)
        );
    }
}

#[test]
fn records_that_are_imported_in_an_older_format_are_migrated() {
    for backup_format in [1, 2] {
        let folder = tempfile::tempdir().unwrap();
        let store = Store::open_for_import(folder.path(), backup_format).unwrap();
        expected(2).iter().for_each(|it| store.import(it).unwrap());
        drop(store);
        migrate(folder.path());
    }
}

#[test]
fn a_step_that_fails_or_merges_two_records_leaves_the_old_store() {
    let unreadable = (record("disk", "C", &json!({})), 3);
    let clashing = (record("disk", "a", &json!({"size": 1})), 4);
    for (bad, step) in [unreadable, clashing] {
        let folder = old_store();
        let store = Store::open_with(folder.path(), &[]).unwrap();
        store.import(&bad).unwrap();
        let before = store.engine.layers.read().all().unwrap();
        drop(store);
        let error = Store::open_with(folder.path(), CHAIN).err();
        assert!(
            matches!(error, Some(StoreError::Migration { to, .. }) if to == step),
            "{error:?}"
        );
        let store = Store::open_with(folder.path(), &[]).unwrap();
        assert!(store.engine.layers.read().all().unwrap() == before);
    }
}

#[test]
fn an_older_tessera_refuses_migrated_records_whatever_the_version_file_says() {
    let folder = old_store();
    migrate(folder.path());
    fs::write(folder.path().join(format::VERSION_FILE), "2\n").unwrap();
    let before = contents(folder.path());
    assert!(is_too_new_for(folder.path(), &[]));
    assert_eq!(contents(folder.path()), before);

    // The first release ignores the journal's `format`, and compares only the sum and the size.
    let mut computed = Digest::empty(OLDEST_FORMAT);
    for (key, json) in expected(5).iter().map(RawRecord::encode) {
        computed.add(&key, &json);
    }
    computed.format = 5;
    let engine = Engine::open(folder.path(), 5).unwrap();
    assert_ne!(engine.journal.lock().last.digest, computed);
    assert_eq!(Store::format(folder.path()).unwrap(), 5);
}

/// A power cut can keep any of the blocks of a write that was not synced.
#[test]
fn a_migration_that_a_power_cut_tore_is_dropped_whole() {
    for lost_eighth in 0..8 {
        let folder = old_store();
        // This opens the store once, so that the migration's frame is the only difference.
        assert_eq!(whole_format(folder.path()), 2);
        let files = crate::journal::FILES.map(|name| folder.path().join(name));
        let before = files.each_ref().map(|file| fs::read(file).unwrap());
        run(&Engine::open(folder.path(), 5).unwrap(), CHAIN).unwrap();

        for (file, mut old) in files.iter().zip(before) {
            let mut new = fs::read(file).unwrap();
            let found = find_all(&new).find(|(_, frame)| frame.header.digest.format == 5);
            let Some((frame, _)) = found else {
                continue;
            };
            let (start, end) = (frame.start as usize, frame.end as usize);
            let lost = start + (end - start - 512) * lost_eighth / 7;
            old.resize(new.len(), 0);
            // The sync marker after the frame is only written once the frame is on disk.
            for range in [lost..lost + 512, end..new.len()] {
                new[range.clone()].copy_from_slice(&old[range]);
            }
            fs::write(file, new).unwrap();
        }
        assert!(is_too_new_for(folder.path(), &[]));
        assert_eq!(whole_format(folder.path()), 2);
        migrate(folder.path());
    }
}

/// Runs itself as a child that migrates and writes a checkpoint. `strace` kills the child before
/// the first call of one kind, then before the second, and so on until the child survives.
#[test]
fn a_crash_at_any_write_sync_or_rename_leaves_one_whole_format() {
    if let Ok(options) = std::env::var(STRACE_OPTIONS) {
        return migrate_under_strace(&options);
    }
    if !Command::new("strace")
        .arg("true")
        .output()
        .is_ok_and(|it| it.status.success())
    {
        return tessera_testing::skip("strace is absent, or may not trace");
    }
    // `strace` counts calls for each thread, so one thread's crash could hide another's. It follows
    // only the migrating thread, except for the calls that sled makes in its own threads.
    let own = "write pwrite64 copy_file_range fsync fdatasync /^rename /^unlink /^mkdir".split(' ');
    let sleds = ["pwrite64", "sync_file_range"].map(|call| (call, "-f"));
    let (original, mut outcomes) = (old_store(), BTreeSet::new());
    for (call, follow) in own.map(|call| (call, "")).chain(sleds) {
        for number in 1.. {
            let folder = tempfile::tempdir().unwrap();
            let path = folder.path().join("store");
            let copied = Command::new("cp")
                .arg("-r")
                .args([original.path(), &path])
                .status();
            assert!(copied.unwrap().success());
            let options = format!("{follow} -e inject={call}:signal=KILL:when={number}");
            let child = Command::new(std::env::current_exe().unwrap())
                .arg("a_crash_at_any_write_sync_or_rename")
                .env(STRACE_OPTIONS, &options)
                .current_dir(&folder)
                .output()
                .unwrap();
            if child.status.success() {
                assert!(number > 1, "the child never calls {call}");
                break;
            }
            assert_eq!(child.status.signal(), Some(9), "{child:?}");
            println!("killed by {options}");
            outcomes.insert((is_too_new_for(&path, &[]), whole_format(&path)));
            migrate(&path);
        }
    }
    assert_eq!(outcomes, [(false, 2), (true, 2), (true, 5)].into());
}

#[expect(clippy::zombie_processes, reason = "strace ends with this process")]
fn migrate_under_strace(options: &str) {
    // Yama, where it is in use, otherwise keeps a child from tracing its parent.
    let _without_yama = rustix::process::set_ptracer(PTracer::Any);
    let thread = rustix::thread::gettid().as_raw_nonzero().to_string();
    let mut strace = Command::new("strace")
        .args(["-o", "trace", "-p", &thread])
        .args(options.split_whitespace())
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    let mut messages = BufReader::new(strace.stderr.as_mut().unwrap()).lines();
    assert!(messages.any(|line| line.unwrap().contains("attached")));
    let store = Store::open_with(&std::path::absolute("store").unwrap(), CHAIN).unwrap();
    store.engine.checkpoint(&mut false).unwrap();
}
