//! What a user finds inside a node.

use std::sync::Arc;

use tessera_model::plan::HostEntry;
use tessera_model::topology::StartupService;
use tessera_node::client::{self, Blob, Input, Output, Program, Session, Terminal, WindowSize};

use super::fixture::{Fixture, Ids};

#[tokio::test]
async fn sudo_gives_root_with_the_callers_folder_streams_and_signals() {
    Fixture::with_each(async |fixture| {
        let script = r#"alice bash <<'END'
            cd /tmp; echo piped | sudo -H -S -n -u root /bin/sh -c 'whoami; pwd; cat; exit 3'; echo $?
            export A=1; sudo B=2 sh -c 'echo $A.$B.$SUDO_USER'; sudo -E printenv A
            sudo -u bob whoami; sudo -i pwd; sudo su - bob -c pwd; sudo sudo -u bob id -u
            sudo ip link add br0 type bridge && sudo -v && echo capable
            sudo nonesuch 2>&1; mkfifo up
            sudo sh -c 'trap "exit 9" TERM; echo; while sleep 0.05; do :; done' >up 2>/dev/null & read <up
            kill $!; wait $!; echo $?
END"#;
        assert_eq!(
            fixture.sh(script).await,
            "root\n/tmp\npiped\n3\n.2.alice\n1\nbob\n/root\n/home/bob\n1001\ncapable\n\
             sudo: nonesuch: command not found\n9\n"
        );
    })
    .await;
}

#[tokio::test]
async fn sudo_refuses_other_users_where_the_kernel_can_tell_them_apart() {
    Fixture::with_each(async |fixture| {
        let script = "alice 'echo eve:x:2000:2000::/:/bin/sh | sudo tee -a /etc/passwd >/dev/null
                      sudo -u eve sudo whoami'";
        let expected = match fixture.ids {
            Ids::Many => "sudo: user 2000 may not use sudo: only the slice's own accounts may\n",
            Ids::One => "root\n",
        };
        assert_eq!(fixture.sh(script).await, expected);
    })
    .await;
}

#[tokio::test]
async fn a_login_at_a_terminal_is_greeted_and_owns_it() {
    Fixture::with_each(async |fixture| {
        let script = "echo 'echo $0 $TERM $(stat -c %U $(tty)); exit' | TERM=vt100 alice -tt";
        let printed = fixture.sh(script).await;
        let greeting = "Node n1 of slice lab, which has 3 hours ";
        assert!(printed.starts_with(greeting), "{printed}");
        assert!(printed.contains("-bash vt100 alice\n"), "{printed}");
    })
    .await;
}

#[tokio::test]
async fn sudo_at_a_terminal_has_job_control_and_follows_the_window() {
    Fixture::with_each(async |fixture| {
        let size = |columns| WindowSize { columns, rows: 24 };
        let session = Session {
            login: "alice".into(),
            program: Program::Shell,
            terminal: Some(Terminal { kind: "dumb".into(), size: size(80), modes: vec![] }),
            environment: vec![],
        };
        let (mut input, mut output) = client::session(fixture.connect().await, session).await.unwrap();
        let keys = |text: &str| Input::Data { bytes: Blob(text.into()) };
        for (sent, awaited) in [
            (keys(""), "$ "),
            (keys("sudo -i\r"), "# "),
            (keys("sh -c 'echo $USER-here; exec cat'\r"), "root-here"),
            (keys("\x03"), "# "),
            (keys("exit\r"), "$ "),
            (keys("sudo sh -c 'trap \"stty size\" WINCH; echo $UID-$((6*7)); while :; do read x; echo $x$x; done'\r"), "-42"),
            (Input::Resize { size: size(99) }, "24 99"),
            (keys("\x1a"), "Stopped"),
            (keys("fg\r"), "done'"),
            (keys("ab\r"), "abab"),
            (keys("\x03"), "$ "),
            (keys("echo status $?\r"), "status 130"),
        ] {
            input.send(&sent).await.unwrap();
            let mut screen = String::new();
            while !screen.contains(awaited) {
                let next = tokio::time::timeout(std::time::Duration::from_secs(30), output.next());
                let Ok(Ok(Output::Stdout { bytes })) = next.await else {
                    panic!("no {awaited:?} in {screen:?}");
                };
                screen += &String::from_utf8_lossy(&bytes.0);
            }
        }
    })
    .await;
}

#[tokio::test]
async fn configuring_again_keeps_what_users_added() {
    let mut fixture = Fixture::new(Ids::One).await;
    let edit = "alice 'echo 10.9.9.9 mine | sudo tee -a /etc/hosts
                echo own:x:1002:1002::/:/bin/sh | sudo tee -a /etc/passwd'";
    fixture.sh(edit).await;
    fixture
        .plan
        .logins
        .extend(["carol", "own", "root"].map(|name| name.parse().unwrap()));
    let (address, names) = ([10, 0, 0, 1].into(), vec!["n1".into()]);
    fixture.plan.hosts = vec![Arc::new(HostEntry { address, names })];
    client::configure(
        fixture.connect().await,
        client::Configuration::of(&fixture.plan),
    )
    .await
    .unwrap();
    let script = "alice 'cut -d: -f1,3 /etc/passwd | xargs; grep -v -e ^# -e localhost /etc/hosts'";
    assert_eq!(
        fixture.sh(script).await,
        "root:0 alice:1000 bob:1001 own:1002 carol:1003\n10.0.0.1\tn1\n10.9.9.9 mine\n"
    );
}

#[tokio::test]
async fn services_run_once_with_archives_first_and_carry_on_after_a_failure() {
    Fixture::with_each(async |mut fixture| {
        fixture
            .sh("alice 'echo packed >file; tar czf /tmp/archive file'")
            .await;
        let execute = |command: &str| StartupService::Execute {
            shell: "sh".into(),
            command: command.into(),
        };
        let install = |url: &str| StartupService::Install {
            url: url.into(),
            path: "/opt/lab".into(),
        };
        fixture.plan.services = vec![
            execute("echo once >>count; cat count /opt/lab/file; exit 4"),
            install("http://127.0.0.1:1/absent"),
            install("file:///tmp/archive"),
            execute("stat -c %U /opt/lab/file; sudo whoami"),
        ];
        for _ in 0..2 {
            let started = client::start_services(fixture.connect().await, &fixture.plan).await;
            let mut services = started.unwrap();
            while services.running {
                tokio::time::sleep(std::time::Duration::from_millis(20)).await;
                services = client::services(fixture.connect().await).await.unwrap();
            }
            let seen = services.outcomes.iter();
            let seen = Vec::from_iter(seen.map(|o| (o.status.unwrap(), o.log_tail.as_str())));
            assert!(seen[0].0 != 0 && seen[0].1.contains("--egress"), "{seen:?}");
            assert_eq!(
                seen[1..],
                [(0, ""), (4, "once\npacked"), (0, "alice\nroot")]
            );
        }
    })
    .await;
}

#[tokio::test]
async fn a_freeze_stops_processes_until_a_thaw() {
    let fixture = Fixture::new(Ids::One).await;
    fixture
        .sh("alice 'sleep 99 >/dev/null 2>&1 & echo $! >pid'")
        .await;
    for (frozen, state) in [(true, "T"), (false, "S")] {
        client::freeze(fixture.connect().await, frozen)
            .await
            .unwrap();
        let wait = format!("until grep -q ') {state}' /proc/$(cat pid)/stat; do sleep 0.01; done");
        assert_eq!(
            fixture
                .sh(&format!("alice \"{}\"; echo $?", wait.replace('$', "\\$")))
                .await,
            "0\n"
        );
    }
}
