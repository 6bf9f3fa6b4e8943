//! Tests on published third-party files.

use tessera_model::routing;

use super::*;

fn files(folder: &str) -> Option<Vec<(String, String)>> {
    let mut files: Vec<_> = std::fs::read_dir(shared(&format!("corpus/rspec/{folder}"))?)
        .unwrap()
        .map(|entry| {
            let path = entry.unwrap().path();
            let name = path.file_stem().unwrap().to_string_lossy().into_owned();
            (name, decode(&std::fs::read(&path).unwrap()).unwrap())
        })
        .collect();
    files.sort();
    Some(files)
}

#[test]
fn every_well_formed_request_is_accepted() {
    let Some(files) = files("request") else {
        return;
    };
    assert_eq!(files.len(), 120);
    let mut refused = Vec::new();
    for (name, text) in &files {
        match read(text, true) {
            Ok(request) => {
                let topology = addressed(request.topology);
                assert_eq!(routing::compute(&topology).len(), topology.nodes.len());
                assert!(!topology.nodes.is_empty(), "{name} has no nodes");
                assert_round_trip(text, true);
            }
            Err(error) => {
                assert!(error.is_malformed(), "{name}: {error}");
                refused.push(name.as_str());
            }
        }
    }
    assert_eq!(
        refused,
        ["v0.1-emulab-tutorial-jailtun", "v3-tutorial-webserver"]
    );
}

#[test]
fn without_adoption_only_links_to_other_aggregates_are_refused_as_well() {
    for (name, text) in files("request").unwrap_or_default() {
        match read(&text, false) {
            Ok(_) => assert_round_trip(&text, false),
            Err(error) => assert!(
                error.is_malformed() || error.is_unsupported(),
                "{name}: {error}"
            ),
        }
    }
}

#[test]
fn valid_requests_have_valid_manifests_in_every_version() {
    let Some((files, schemas)) = files("request").zip(Schemas::find()) else {
        return;
    };
    let mut checked = 0;
    let mut failures = Vec::new();
    for (name, text) in &files {
        let Ok(request) = read(text, true) else {
            continue;
        };
        if schemas.check(request.version, "request", text).is_ok() {
            checked += 1;
            for version in Version::ALL {
                let outcome = schemas.check_manifest(version, &manifest_of(text, version, true));
                failures.extend(
                    outcome
                        .err()
                        .map(|error| format!("{name} as {version}: {error}")),
                );
            }
        }
    }
    assert!(failures.is_empty(), "{}", failures.join("\n"));
    assert!(checked >= 80, "{checked}");
}

#[test]
fn saved_manifests_read_as_requests() {
    let Some(files) = files("manifest") else {
        return;
    };
    assert_eq!(files.len(), 10);
    for (name, text) in &files {
        let request = read(text, true).unwrap_or_else(|error| panic!("{name}: {error}"));
        assert_eq!(request.expires, None, "{name}");
        assert_round_trip(text, true);
    }
}
