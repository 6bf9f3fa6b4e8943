//! The agent as an ordinary process, beside another init.

use std::time::Duration;

use tessera_model::topology::StartupService;
use tessera_node::client;

use super::rig::{Ids, Init, Rig};

/// Runs a script in the node as Alice. `state FILE` prints the state of the process that the file
/// names, or nothing once it has been reaped. `reaches FILE STATE` waits for that state.
async fn run(rig: &Rig, script: &str) -> String {
    let functions = r#"state() { cut -d' ' -f3 /proc/$(cat $1)/stat 2>/dev/null; }
        reaches() { until [ "$(state $1)" = "$2" ]; do sleep 0.01; done; echo reached; }"#;
    rig.sh(&format!("alice bash <<'END'\n{functions}\n{script}\nEND"))
        .await
}

#[tokio::test]
async fn logins_sudo_and_sftp_work_and_orphans_are_reaped() {
    let rig = Rig::with_init(Ids::One, Init::Other).await;
    let script = "cat /proc/1/comm; whoami; sudo whoami; sudo sh -c 'exit 7'; echo $?
        (sleep 0.1 & echo $! >orphan); reaches orphan ''";
    assert_eq!(run(&rig, script).await, "sh\nalice\nroot\n7\nreached\n");
    let copy = "echo hi >sent; scp $a sent 127.0.0.1:file; alice cat file";
    assert_eq!(rig.sh(copy).await, "hi\n");
}

#[tokio::test]
async fn signals_reach_the_agents_descendants_and_no_other_process() {
    let rig = Rig::with_init(Ids::One, Init::Other).await;
    run(
        &rig,
        "(setsid sleep 600 >/dev/null 2>&1 </dev/null & echo $! >daemon)",
    )
    .await;
    let check = async |state| {
        let script = format!("reaches daemon '{state}'; state /run/bystander.pid");
        assert_eq!(run(&rig, &script).await, "reached\nS\n");
    };
    client::freeze(rig.init().await, true).await.unwrap();
    check("T").await;
    client::freeze(rig.init().await, false).await.unwrap();
    check("S").await;
    client::terminate(rig.init().await, Duration::from_secs(60))
        .await
        .unwrap();
    check("").await;
}

#[tokio::test]
async fn a_restarted_agent_does_not_run_the_services_again() {
    let mut rig = Rig::with_init(Ids::One, Init::Other).await;
    rig.plan.services = vec![StartupService::Execute {
        shell: "sh".into(),
        command: "echo once >>count".into(),
    }];
    client::start_services(rig.init().await, &rig.plan)
        .await
        .unwrap();
    let restart = "until [ -s count ]; do sleep 0.01; done
        cp /run/agent.pid old; sudo kill $(cat old); reaches old ''";
    assert_eq!(run(&rig, restart).await, "reached\n");

    let mut services = client::start_services(rig.init().await, &rig.plan)
        .await
        .unwrap();
    while services.running {
        services = client::services(rig.init().await).await.unwrap();
    }
    assert_eq!(run(&rig, "sudo cat count").await, "once\n");
}

#[tokio::test]
async fn a_second_agent_leaves_the_first_one_its_sockets() {
    for init in [Init::Guest, Init::Other] {
        let rig = Rig::with_init(Ids::One, init).await;
        let printed = run(&rig, "sudo /.tessera/bin/guest agent; sudo whoami").await;
        assert!(printed.contains("Address already in use"), "{printed}");
        assert!(printed.contains("root\n"), "{printed}");
    }
}
