use super::*;

#[test]
fn what_the_site_signs_it_accepts() {
    let (dir, now) = (tempfile::tempdir().unwrap(), chrono::Utc::now());
    let site = Site::create(&dir.path().join("keys"), "localhost", "localhost", now).unwrap();
    let folder = TrustFolder::new(dir.path().join("trust"));
    let roots = Roots::load(&site, &folder, Policy::default()).unwrap();
    let uuid = uuid::Uuid::new_v4();
    let user = site.issue_user("mira", uuid, None, now).unwrap().chain;
    let (sa, cm) = (site.slice_authority(), site.aggregate());
    let slice = sa
        .name(&sa.urn().sibling("slice", "demo"), uuid, now)
        .unwrap();
    let end = now + chrono::TimeDelta::days(1);
    let credential = sa
        .credential(&user, &slice, &[Privilege::all()], end)
        .unwrap();
    let peer = roots.authenticate(&user, now).unwrap();
    let grant = roots.authorize::<Control>(&peer, &[credential], None, Target::Any, now);
    assert_eq!(grant.unwrap().target(), &slice);
    let ticket = cm.ticket(7, uuid, &user, end, "<rspec/>").unwrap();
    assert_eq!(cm.read_ticket(&ticket), Ok(7));
    let first = site.tls_identity("localhost", now).unwrap().certificate_der;
    assert_eq!(
        first,
        site.tls_identity("localhost", now).unwrap().certificate_der
    );
}
