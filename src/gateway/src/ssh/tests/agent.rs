//! The agent as an ordinary process, beside another init.

use std::time::Duration;

use tessera_model::topology::StartupService;
use tessera_node::client;

use super::fixture::{Fixture, Ids, Init};

/// Runs a script in the node as Alice. `state FILE` prints the state of the process that the file
/// names, or nothing once it has been reaped. `reaches FILE STATE` waits for that state.
async fn run(fixture: &Fixture, script: &str) -> String {
    let functions = r#"state() { cut -d' ' -f3 /proc/$(cat $1)/stat 2>/dev/null; }
        reaches() { until [ "$(state $1)" = "$2" ]; do sleep 0.01; done; echo reached; }"#;
    fixture
        .sh(&format!("alice bash <<'END'\n{functions}\n{script}\nEND"))
        .await
}

#[tokio::test]
async fn logins_sudo_and_sftp_work_and_orphans_are_reaped() {
    let fixture = Fixture::with_init(Ids::One, Init::Other).await;
    let script = "cat /proc/1/comm; whoami; sudo whoami; sudo sh -c 'exit 7'; echo $?
        (sleep 0.1 & echo $! >orphan); reaches orphan ''";
    assert_eq!(run(&fixture, script).await, "sh\nalice\nroot\n7\nreached\n");
    let copy = "echo hi >sent; scp $a sent 127.0.0.1:file; alice cat file";
    assert_eq!(fixture.sh(copy).await, "hi\n");
}

#[tokio::test]
async fn signals_reach_the_agents_descendants_and_no_other_process() {
    let fixture = Fixture::with_init(Ids::One, Init::Other).await;
    run(
        &fixture,
        "(setsid sleep 600 >/dev/null 2>&1 </dev/null & echo $! >daemon)",
    )
    .await;
    let check = async |state| {
        let script = format!("reaches daemon '{state}'; state /run/bystander.pid");
        assert_eq!(run(&fixture, &script).await, "reached\nS\n");
    };
    client::freeze(fixture.connect().await, true).await.unwrap();
    check("T").await;
    client::freeze(fixture.connect().await, false)
        .await
        .unwrap();
    check("S").await;
    client::terminate(fixture.connect().await, Duration::from_secs(60))
        .await
        .unwrap();
    check("").await;
}

#[tokio::test]
async fn a_restarted_agent_does_not_run_the_services_again() {
    let mut fixture = Fixture::with_init(Ids::One, Init::Other).await;
    fixture.plan.services = vec![StartupService::Execute {
        shell: "sh".into(),
        command: "echo once >>count".into(),
    }];
    client::start_services(fixture.connect().await, &fixture.plan)
        .await
        .unwrap();
    let restart = "until [ -s count ]; do sleep 0.01; done
        cp /run/agent.pid old; sudo kill $(cat old); reaches old ''";
    assert_eq!(run(&fixture, restart).await, "reached\n");

    let mut services = client::start_services(fixture.connect().await, &fixture.plan)
        .await
        .unwrap();
    while services.running {
        services = client::services(fixture.connect().await).await.unwrap();
    }
    assert_eq!(run(&fixture, "sudo cat count").await, "once\n");
}

#[tokio::test]
async fn a_second_agent_leaves_the_first_one_its_sockets() {
    for init in [Init::Guest, Init::Other] {
        let fixture = Fixture::with_init(Ids::One, init).await;
        let printed = run(&fixture, "sudo /.tessera/bin/guest agent; sudo whoami").await;
        assert!(printed.contains("Address already in use"), "{printed}");
        assert!(printed.contains("root\n"), "{printed}");
    }
}
