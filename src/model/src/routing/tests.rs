use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::*;
use crate::addressing;
use crate::topology::InterfaceSpec;

fn addressed(mut topology: Topology) -> Topology {
    addressing::assign(&mut topology, &Topology::default()).unwrap();
    topology
}

fn lookup(network: &NodeNetwork, name: &str) -> String {
    let mut entries = network
        .hosts
        .iter()
        .filter(|e| e.names.iter().any(|n| n == name));
    let address = entries.next().unwrap().address;
    assert_eq!(entries.next(), None, "{name} has two addresses");
    address.to_string()
}

#[test]
fn hosts_reach_each_other_through_a_router() {
    let networks = compute(&addressed(Topology::with_links(3, &[[0, 1], [1, 2]])));
    let route = Route {
        to: "10.10.2.0/24".parse().unwrap(),
        via: [10, 10, 1, 2].into(),
    };
    assert_eq!(networks[0].routes, [route]);
    assert_eq!(networks[1].routes, []);
    assert_eq!(
        networks.iter().map(|n| n.forwarding).collect::<Vec<_>>(),
        [false, true, false]
    );
}

#[test]
fn a_bare_name_is_the_nearest_address() {
    let networks = compute(&addressed(Topology::with_links(
        4,
        &[[0, 1], [1, 2], [2, 3]],
    )));
    assert_eq!(lookup(&networks[0], "n1"), "10.10.1.2");
    assert_eq!(lookup(&networks[3], "n1"), "10.10.2.1");
    assert_eq!(lookup(&networks[3], "n1-l0"), "10.10.1.2");
    assert_eq!(lookup(&networks[0], "n1-1"), "10.10.2.1");
}

#[test]
fn no_alias_hides_a_node_and_given_names_resolve() {
    let mut topology = Topology::with_links(3, &[[0, 1, 2]]);
    for (index, name) in [(1, "n0-0"), (2, "web_1")] {
        topology.nodes[index].name = name.into();
        topology.links[0].members[index].node = name.into();
    }
    let networks = compute(&addressed(topology));
    assert_eq!(lookup(&networks[0], "n0-0"), "10.10.1.2");
    assert_eq!(lookup(&networks[0], "web_1"), "10.10.1.3");
    assert_eq!(lookup(&networks[0], &host_name("web_1")), "10.10.1.3");
}

#[test]
fn a_subnet_on_two_links_gets_no_route() {
    let topology = Topology::with_links(4, &[[0, 1], [1, 2], [2, 3]])
        .with_address((0, 0), "10.0.0.1/24")
        .with_address((3, 0), "10.0.0.9/24");
    let networks = compute(&addressed(topology));
    let routes = networks.iter().flat_map(|network| &network.routes);
    assert_eq!(
        routes.map(|route| route.to.to_string()).collect::<Vec<_>>(),
        ["10.10.1.0/24"; 2]
    );
}

#[test]
fn a_lans_members_share_their_entries() {
    let networks = compute(&addressed(Topology::with_links(
        1000,
        &[Vec::from_iter(0..1000)],
    )));
    assert_eq!(Arc::strong_count(&networks[0].hosts[999]), 1000);
}

#[test]
fn host_names_are_legal_and_distinct() {
    assert_eq!(host_name("Node-1"), "Node-1");
    assert_eq!(host_name("_"), "node-da0c196e");
    let (long, longer) = ("x".repeat(64), "x".repeat(65));
    let names = [
        "a-b",
        "a_b",
        "a.b",
        "a b",
        "-a-b",
        "é",
        "ü",
        "12",
        "localhost",
        &long,
        &longer,
    ]
    .map(host_name);
    assert_eq!(names.iter().collect::<HashSet<_>>().len(), names.len());
    for name in names {
        assert!(name.len() <= MAX_LABEL && label(&name) == name, "{name}");
        assert!(
            name != "localhost" && name.parse::<u32>().is_err(),
            "{name}"
        );
    }
}

/// How many routers lie between each node and a link, by plain relaxation.
fn distances(nodes: usize, links: &[Vec<usize>], link: &[usize]) -> Vec<Option<usize>> {
    let mut distance: Vec<_> = (0..nodes).map(|n| link.contains(&n).then_some(0)).collect();
    for members in links.iter().cycle().take(nodes * links.len()) {
        if let Some(least) = members.iter().filter_map(|&m| distance[m]).min() {
            for &member in members {
                distance[member] = Some(distance[member].unwrap_or(usize::MAX).min(least + 1));
            }
        }
    }
    distance
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn every_hop_is_one_nearer_to_its_subnet(
        links in prop::collection::vec(prop::sample::subsequence(Vec::from_iter(0..12), 1..5), 1..14),
    ) {
        let topology = addressed(Topology::with_links(12, &links));
        let networks = compute(&topology);
        let addresses = |node: usize| topology.nodes[node].interfaces.iter().filter_map(InterfaceSpec::fixed_address);
        for (members, number) in links.iter().zip(1..) {
            let to = Ipv4Net::new([10, 10, number, 0].into(), 24).unwrap();
            let distance = distances(12, &links, members);
            for (node, network) in networks.iter().enumerate() {
                let route = network.routes.iter().find(|route| route.to == to);
                prop_assert_eq!(route.is_some(), distance[node] > Some(0));
                let Some(route) = route else { continue };
                let next = (0..12).find(|&n| addresses(n).any(|a| a.addr() == route.via)).unwrap();
                prop_assert!(addresses(node).any(|own| own.contains(&route.via)));
                prop_assert!(networks[next].forwarding);
                prop_assert_eq!(distance[next].map(|d| d + 1), distance[node]);
            }
        }
    }
}
