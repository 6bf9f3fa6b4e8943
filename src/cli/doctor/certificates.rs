//! Checks when each certificate that the site relies on expires.

use std::fmt::Display;
use std::fs;
use std::path::Path;

use anyhow::{Context, Result};
use chrono::TimeDelta;
use openssl::asn1::Asn1Time;
use openssl::x509::X509;
use tessera_api::wire;
use tessera_model::time::{self, Clock, SystemClock, Timestamp};
use tessera_support::config::{DataFolder, Settings};

use super::{Observations, Verdict};

const TOPIC: &str = "certificates";
const WARN_WITHIN: TimeDelta = TimeDelta::days(30);

pub(super) fn check_files(observations: &mut Observations, data: &DataFolder, settings: &Settings) {
    let own = |name: &str| Some(data.keys().join(name)).filter(|path| path.exists());
    let named = |path: Option<&Path>| path.map(|path| data.path().join(path));
    for (what, file, failure, remedy) in [
        (
            "the site's root",
            own("root.pem"),
            Verdict::Problem,
            "restore a backup, or make a new site with `tessera init`",
        ),
        (
            "the server's certificate",
            own("server.pem"),
            Verdict::Warning,
            "the server renews it as it starts, and on SIGHUP; its log says why if it cannot",
        ),
        (
            "web.certificate",
            named(settings.web.certificate.as_deref()),
            Verdict::Problem,
            "replace the file, and send the server SIGHUP",
        ),
        (
            "trust.aggregate_certificate",
            named(settings.trust.aggregate_certificate.as_deref()),
            Verdict::Problem,
            "get a new one from the federation, and restart the server",
        ),
    ] {
        let Some(file) = file else { continue };
        match expiry_of(&file) {
            Ok(expiry) => check_expiry(observations, what, expiry, failure, remedy),
            Err(error) => {
                let fact = format!("{what} in {} is unreadable ({error})", file.display());
                observations.add_with_remedy(TOPIC, failure, fact, remedy);
            }
        }
    }
}

pub(super) fn check_others(
    observations: &mut Observations,
    trusted: &[wire::TrustEntry],
    users: &[wire::User],
) {
    for entry in trusted {
        let Some(expiry) = entry.until else { continue };
        let owner =
            (entry.authority.as_ref()).map_or(entry.fingerprint.as_str(), |urn| urn.authority());
        let what = format!("the trusted {} of {owner}", entry.kind);
        let remedy = "get its successor from the federation, and run `tessera trust add`";
        check_expiry(observations, what, expiry, Verdict::Warning, remedy);
    }
    let soon = SystemClock.now() + WARN_WITHIN;
    for user in users
        .iter()
        .filter(|it| it.revoked.is_none() && it.certificate_expires < soon)
    {
        let what = format!("the certificate of {}", user.name);
        let remedy = format!("run `tessera user renew {}`", user.name);
        check_expiry(
            observations,
            what,
            user.certificate_expires,
            Verdict::Warning,
            &remedy,
        );
    }
}

fn check_expiry(
    observations: &mut Observations,
    what: impl Display,
    expiry: Timestamp,
    failure: Verdict,
    remedy: &str,
) {
    let left = expiry - SystemClock.now();
    let (verdict, verb) = if left > TimeDelta::zero() {
        (Verdict::Warning.unless(left > WARN_WITHIN), "lasts until")
    } else {
        (failure, "ran out at")
    };
    let fact = format!("{what} {verb} {}", time::format(expiry));
    observations.add_with_remedy(TOPIC, verdict, fact, remedy);
}

/// The expiry time of the first certificate in a PEM file.
fn expiry_of(file: &Path) -> Result<Timestamp> {
    let certificate = X509::from_pem(&fs::read(file)?).ok();
    let certificate = certificate.context("it holds no PEM certificate")?;
    let since = Asn1Time::from_unix(0)?.diff(certificate.not_after())?;
    let seconds = i64::from(since.days) * 86_400 + i64::from(since.secs);
    Timestamp::from_timestamp(seconds, 0).context("its end is no date")
}
