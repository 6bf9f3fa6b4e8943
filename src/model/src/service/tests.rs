//! Tests of the state machine with a fake fleet, for cases that are hard to reach with real nodes.

use std::collections::HashMap;
use std::sync::Arc;

use chrono::TimeDelta;

use super::*;
use crate::ids::SliverId;
use crate::ownership::{self, Owner};
use crate::time::parse;
use crate::topology::NodeSpec;
use crate::user::Group;

/// Nodes that are up as soon as they are started, and gone as soon as they are removed.
#[derive(Default)]
struct Nodes {
    state: HashMap<SliverId, NodeState>,
    removal_fails: bool,
}

impl Fleet for Nodes {
    fn limit(&self) -> usize {
        10
    }

    fn template(&self, _: u64) -> Result<Arc<NodeTemplate>, String> {
        let (header, spec) = (header(), TemplateSpec::default());
        Ok(Arc::new(NodeTemplate { header, spec }))
    }

    fn create(&mut self, nodes: Vec<NodeSpec>) -> Result<Vec<SliverId>, String> {
        let ids = Vec::from_iter((self.state.len() as u64..).take(nodes.len()).map(SliverId));
        self.state
            .extend(ids.iter().map(|id| (*id, NodeState::Down)));
        Ok(ids)
    }

    fn recreate(&mut self, _: SliverId) -> Result<SliverId, String> {
        Err("these nodes have no files".into())
    }

    fn should_replace(&mut self, _: &[SliverId]) -> Result<bool, String> {
        Err("these nodes have no machines".into())
    }

    fn command(&mut self, node: SliverId, command: NodeCommand) -> Result<(), String> {
        let state = match command {
            NodeCommand::Remove if self.removal_fails => NodeState::Stuck,
            NodeCommand::Remove => NodeState::Gone,
            NodeCommand::Start | NodeCommand::Restart => NodeState::Up,
            _ => NodeState::Down,
        };
        self.state.insert(node, state);
        Ok(())
    }

    fn observe(&self, node: SliverId) -> NodeObservation {
        self.state[&node].clone().into()
    }
}

struct Fixture {
    service: Service,
    nodes: Nodes,
    streaks: EvaluationStreaks,
    now: Timestamp,
}

fn header() -> Header {
    let urn = "urn:publicid:IDN+site+user+alice".parse().unwrap();
    Header {
        id: 1,
        name: "test".into(),
        owner: Owner { urn, number: 1 },
        group: Group {
            name: "users".into(),
            number: 1,
        },
        mode: ownership::Mode::PRIVATE,
    }
}

fn grow(cooldown: u32) -> Adjustment {
    Adjustment {
        amount: Amount::By(1),
        cooldown: Some(cooldown),
    }
}

impl Fixture {
    /// One role of one to five VMs, deployed at midnight.
    fn of(role: RoleSpec) -> Self {
        let role = RoleSpec {
            name: "a".into(),
            cardinality: 1,
            min: Some(1),
            max: Some(5),
            ..role
        };
        let spec = ServiceSpec {
            roles: vec![role],
            ..ServiceSpec::default()
        };
        let now = parse("2030-01-01").unwrap();
        let service = Service::new(header(), spec, now, now).unwrap();
        let mut fixture = Self {
            service,
            nodes: Nodes::default(),
            streaks: EvaluationStreaks::new(),
            now,
        };
        assert_eq!(fixture.after(0), (State::Running, 1));
        fixture
    }

    /// The state and the number of VMs, once the time has passed.
    fn after(&mut self, seconds: i64) -> (State, usize) {
        self.now += TimeDelta::seconds(seconds);
        for _ in 0..2 {
            let mut step = ServiceStep::begin(&mut self.service, &mut self.nodes, self.now, 30);
            step.apply_policies(&mut self.streaks, Some(&HashMap::new()));
        }
        (self.service.state, self.service.vms().count())
    }

    fn command(&mut self, command: ServiceCommand) {
        ServiceStep::begin(&mut self.service, &mut self.nodes, self.now, 30)
            .handle(command)
            .unwrap();
    }
}

#[test]
fn missed_recurrences_fire_once_and_the_cooldown_ends() {
    let when = When::recurring("0 * * * *").unwrap();
    let scheduled = vec![ScheduledPolicy {
        adjustment: grow(60),
        when,
        done_until: None,
    }];
    let mut fixture = Fixture::of(RoleSpec {
        scheduled,
        ..RoleSpec::default()
    });
    assert_eq!(
        fixture.service.next_deadline(),
        parse("2030-01-01T01:00:00Z").ok()
    );
    assert_eq!(fixture.after(3599), (State::Running, 1));
    assert_eq!(fixture.after(2 * 3600 + 1), (State::Cooldown, 2));
    assert_eq!(fixture.after(59), (State::Cooldown, 2));
    assert_eq!(fixture.after(1), (State::Running, 2));
}

#[test]
fn an_expression_must_hold_for_its_periods_in_a_row() {
    let expression = Expression::parse("LOAD > 1").unwrap();
    let elastic = vec![ElasticityPolicy {
        adjustment: grow(0),
        expression,
        period: 10,
        periods: 2,
    }];
    let mut fixture = Fixture::of(RoleSpec {
        elastic,
        ..RoleSpec::default()
    });
    for (load, wait, vms) in [(2, 10, 1), (0, 10, 1), (2, 10, 1), (2, 9, 1), (2, 1, 2)] {
        let set = [("LOAD".into(), load.to_string())].into();
        fixture.service.report(0, &set, &[]).unwrap();
        assert_eq!(fixture.after(wait), (State::Running, vms));
    }
}

#[test]
fn a_running_service_without_policies_has_no_deadline() {
    let fixture = Fixture::of(RoleSpec::default());
    assert_eq!(fixture.service.next_deadline(), None);
    assert_eq!(
        fixture
            .service
            .next_evaluation(&fixture.streaks, fixture.now),
        None
    );
}

#[test]
fn a_failed_vm_is_replaced_up_to_the_minimum() {
    let mut fixture = Fixture::of(RoleSpec::default());
    fixture
        .nodes
        .state
        .insert(SliverId(0), NodeState::Failed("no disk".into()));
    assert_eq!(fixture.after(0), (State::Running, 1));
    assert_eq!(fixture.service.roles[0].vms[0].name, "a_1_(service_1)");
    let mut log = fixture.service.log.iter();
    assert!(log.any(|it| it.message == "Role a: VM a_0_(service_1) failed: no disk"));
}

#[test]
fn a_service_lasts_as_long_as_its_last_node() {
    let mut fixture = Fixture::of(RoleSpec::default());
    fixture.nodes.removal_fails = true;
    fixture.command(ServiceCommand::Delete { hard: false });
    assert_eq!(fixture.after(29), (State::Undeploying, 1));
    assert_eq!(fixture.after(1), (State::FailedUndeploying, 1));
    fixture.nodes.state.insert(SliverId(0), NodeState::Gone);
    assert_eq!(fixture.after(0), (State::Done, 0));
}
