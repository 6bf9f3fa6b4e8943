use super::*;

fn assigned(mut topology: Topology, existing: &Topology) -> Topology {
    assign(&mut topology, existing).unwrap();
    topology
}

fn fresh(topology: Topology) -> Topology {
    assigned(topology, &Topology::default())
}

/// In the order of nodes, then of interfaces.
fn addresses(topology: &Topology) -> Vec<String> {
    fixed(topology).map(|address| address.to_string()).collect()
}

#[test]
fn counts_links_and_members_from_one() {
    let topology = fresh(Topology::with_links(4, &[[0, 1], [2, 1]]));
    assert_eq!(
        addresses(&topology),
        [
            "10.10.1.1/24",
            "10.10.1.2/24",
            "10.10.2.2/24",
            "10.10.2.1/24"
        ]
    );
}

#[test]
fn joins_fixed_members_and_avoids_their_subnets() {
    let topology =
        fresh(Topology::with_links(4, &[[0, 1], [2, 3]]).with_address((3, 0), "10.10.0.1/22"));
    assert_eq!(
        addresses(&topology),
        [
            "10.10.4.1/24",
            "10.10.4.2/24",
            "10.10.0.2/22",
            "10.10.0.1/22"
        ]
    );
    let greedy = fresh(Topology::with_links(2, &[[0], [1]]).with_address((0, 0), "10.0.0.1/8"));
    assert_eq!(addresses(&greedy)[1], "172.20.1.1/24");
}

#[test]
fn leaves_unnumbered_interfaces_alone() {
    let mut topology = Topology::with_links(2, &[[0, 1]]);
    topology.nodes[0].interfaces[0].address = Addressing::Unnumbered;
    assert_eq!(addresses(&fresh(topology)), ["10.10.1.1/24"]);
}

#[test]
fn widens_for_large_lans_and_goes_past_255_links() {
    let lan = |size| {
        addresses(&fresh(Topology::with_links(
            size,
            &[Vec::from_iter(0..size)],
        )))
        .pop()
    };
    assert_eq!(lan(253).unwrap(), "10.10.1.253/24");
    assert_eq!(lan(254).unwrap(), "10.10.2.254/23");
    assert_eq!(lan(1000).unwrap(), "10.10.7.232/22");
    let many = addresses(&fresh(Topology::with_links(1, &[[0]; 257])));
    assert_eq!(
        many[254..],
        ["10.10.255.1/24", "10.11.0.1/24", "10.11.1.1/24"]
    );
}

#[test]
fn running_interfaces_keep_their_addresses() {
    let existing = fresh(Topology::with_links(3, &[[0, 1], [1, 2]]));
    let mut update = Topology::with_links(5, &[[4, 0], [3, 2]]);
    update.links[0].name = "new".into();
    let update = assigned(update, &existing);
    assert_eq!(
        addresses(&update),
        [
            "10.10.3.2/24",
            "10.10.2.2/24",
            "10.10.2.1/24",
            "10.10.3.1/24"
        ]
    );
}

#[test]
fn a_requested_address_wins_over_a_kept_one() {
    let existing = fresh(Topology::with_links(2, &[[0, 1]]));
    let update = assigned(
        Topology::with_links(3, &[[0, 1, 2]]).with_address((2, 0), "10.10.1.1/24"),
        &existing,
    );
    assert_eq!(
        addresses(&update),
        ["10.10.1.3/24", "10.10.1.2/24", "10.10.1.1/24"]
    );
}

#[test]
fn a_refusal_changes_nothing() {
    let full = Topology::with_links(3, &[[0, 1, 2]]).with_address((0, 0), "10.0.0.1/30");
    let subnet = "10.0.0.0/30".parse().unwrap();
    let none = Topology::with_links(3, &[[0], [1], [2]])
        .with_address((0, 0), "10.0.0.1/8")
        .with_address((1, 0), "172.16.0.1/12");
    for (before, error) in [
        (
            full,
            AddressError::SubnetFull {
                link: "l0".into(),
                subnet,
            },
        ),
        (none, AddressError::NoSubnet { link: "l2".into() }),
    ] {
        let mut after = before.clone();
        assert_eq!(assign(&mut after, &Topology::default()), Err(error));
        assert_eq!(after, before);
    }
}
