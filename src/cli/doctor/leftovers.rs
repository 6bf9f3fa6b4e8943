//! What still runs from a data folder that was deleted.

use tessera_support::config::DataFolder;
use tessera_support::shell_word;

use super::{Observations, Verdict};
use crate::server::leftovers::Leftovers;

pub(super) fn check(observations: &mut Observations, data: &DataFolder) {
    let leftovers = Leftovers::of(data);
    let (things, path) = (leftovers.describe(), data.path().to_string_lossy());
    if !things.is_empty() {
        let text = format!(
            "{path} was deleted, and left {}: `tessera stop --leftovers --data {}` removes them",
            things.join("; "),
            shell_word(&path)
        );
        observations.add("leftovers", Verdict::Problem, text);
    }
    for doubt in leftovers.doubts() {
        observations.add("leftovers", Verdict::Warning, doubt);
    }
}
