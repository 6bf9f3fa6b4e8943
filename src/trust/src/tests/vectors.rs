//! The public vectors in `certs/vectors`, and the report that `inspect` gives on them.

use serde_json::json;

use super::*;

const ROOT: &str = include_str!("../../../../certs/vectors/root.pem");
const TOOL: &str = include_str!("../../../../certs/vectors/tool.pem");
const DELEGATED: &str = include_str!("../../../../certs/vectors/delegated.xml");
const SPEAKS_FOR: &str = include_str!("../../../../certs/vectors/speaks-for.xml");
const CRL: &str = include_str!("../../../../certs/vectors/revokes-mira.crl");

fn at(text: &str) -> Timestamp {
    time::parse(text).unwrap()
}

fn report(trusted: &[&str], text: &str, date: &str) -> Report {
    inspect(&trusting(trusted, Policy::default()), text, at(date))
}

#[test]
fn the_tool_may_read_the_slice_for_noor() {
    let (roots, now) = (trusting(&[ROOT], Policy::default()), at("2026-12-22"));
    let tool = roots
        .authenticate(&Chain::parse(TOOL).unwrap(), now)
        .unwrap();
    let (credentials, noor) = (
        [DELEGATED.into(), SPEAKS_FOR.into()],
        urn("lab.example+user+noor"),
    );
    let grant = roots.authorize::<Read>(&tool, &credentials, Some(&noor), Target::Any, now);
    assert_eq!(
        grant.unwrap().target().urn(),
        &urn("lab.example+slice+demo")
    );
}

#[test]
fn the_report_tells_each_step() {
    let expected = "\
Issued by urn:publicid:IDN+lab.example+authority+sa
  to          urn:publicid:IDN+lab.example+user+mira
  for         urn:publicid:IDN+lab.example+slice+demo
  who may     see, create, change, renew and delete its slivers
  privileges  * (delegable)
  until       2026-12-31T15:15:52Z (in 9 days 15 hours)

Delegated by urn:publicid:IDN+lab.example+user+mira
  to          urn:publicid:IDN+lab.example+user+noor
  for         urn:publicid:IDN+lab.example+slice+demo
  who may     see its slivers, but not change them
  privileges  info
  until       2026-12-26T15:15:52Z (in 4 days 15 hours)

This aggregate accepts it until 2026-12-26T15:15:52Z (in 4 days 15 hours).";
    assert_eq!(
        report(&[ROOT], DELEGATED, "2026-12-22").to_string(),
        expected
    );
}

/// `tessera credential inspect --json` prints this.
#[test]
fn the_report_keeps_its_released_json() {
    let json = |text| serde_json::to_value(report(&[ROOT], text, "2026-12-22")).unwrap();
    let delegated = json(DELEGATED);
    let step = json!({
        "type": "privileges",
        "signer": "urn:publicid:IDN+lab.example+user+mira",
        "owner": "urn:publicid:IDN+lab.example+user+noor",
        "target": "urn:publicid:IDN+lab.example+slice+demo",
        "privileges": [{"name": "info", "can_delegate": false}],
        "expires": "2026-12-26T15:15:52Z",
    });
    let expected = json!({
        "steps": [delegated["steps"][0], step],
        "verdict": "accepted",
        "until": "2026-12-26T15:15:52Z",
        "checked_at": "2026-12-22T00:00:00Z",
    });
    assert_eq!(delegated, expected);

    let refused = json("<a/>");
    assert_eq!(refused["verdict"], "refused");
    assert!(refused["reason"].is_string());

    let json = json(SPEAKS_FOR);
    assert_eq!(json["verdict"], "accepted");
    assert_eq!(json["steps"][0]["tool_key_id"].as_str().unwrap().len(), 40);
    assert_eq!(json["steps"][0]["type"], "speaks_for");
    assert_eq!(
        json["steps"][0]["signer"],
        "urn:publicid:IDN+lab.example+user+noor"
    );
}

#[test]
fn the_report_describes_what_it_refuses_and_says_why() {
    let altered = edit(DELEGATED, "<name>info", "<name>*");
    for (report, steps, reason) in [
        (report(&[], DELEGATED, "2026-12-22"), 2, "tessera trust add"),
        (
            report(&[ROOT, CRL], DELEGATED, "2026-12-22"),
            2,
            "user+mira is revoked",
        ),
        (
            report(&[ROOT], DELEGATED, "2026-12-28"),
            2,
            "expired at 2026-12-26",
        ),
        (
            report(&[ROOT], &altered, "2026-12-22"),
            2,
            "changed after it was signed",
        ),
        (report(&[ROOT], "<a/>", "2026-12-22"), 0, "the root element"),
    ] {
        assert!(
            !report.is_accepted() && report.to_string().contains(reason),
            "{report}"
        );
        assert_eq!(report.steps.len(), steps);
    }
}
