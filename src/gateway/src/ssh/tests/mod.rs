//! Stock OpenSSH clients against the gateway and a real agent.

mod agent;
mod fixture;
mod node;
mod versions;

use tokio_util::task::AbortOnDropHandle;

use self::fixture::{Fixture, Ids, NODE, free_port};

#[tokio::test]
async fn a_command_has_its_own_account_streams_and_status() {
    Fixture::with_each(async |fixture| {
        let script = r#"
            echo in | alice 'whoami; id -u; pwd; cat; echo err >&2; exit 7' 2>err; echo $?; cat err
            ssh $o -i bob bob@127.0.0.1 'id -u; ls /proc/self/fd | xargs'
            LC_TIME=C X=y ssh $a -o SendEnv=LC_TIME -o SendEnv=X 127.0.0.1 'echo $LC_TIME.$X'
            alice 'kill $$'; echo $?
            alice 'nohup sleep 99 >/dev/null 2>&1 & echo $! >pid'; alice 'kill $(cat pid)'; echo $?
            alice 'bash -lc "command -v sudo; echo \$PATH"'"#;
        assert_eq!(
            fixture.sh(script).await,
            "alice\n1000\n/home/alice\nin\n7\nerr\n1001\n0 1 2 3\nC.\n255\n0\n\
             /.tessera/bin/sudo\n/.tessera/bin:/usr/bin:/bin:/usr/local/sbin:/usr/sbin:/sbin\n"
        );
    })
    .await;
}

#[tokio::test]
async fn a_key_authenticates_only_its_own_login_and_only_while_it_is_listed() {
    let fixture = Fixture::new(Ids::One).await;
    let refused = fixture.sh("for login in bob root; do ssh $o -i alice $login@127.0.0.1 id; done");
    assert_eq!(
        refused
            .await
            .matches("Permission denied (publickey)")
            .count(),
        2
    );

    for kind in ["rsa", "ecdsa"] {
        let key = fixture
            .sh(&format!(
                "ssh-keygen -qN '' -t {kind} -f {kind}; cat {kind}.pub"
            ))
            .await;
        fixture.site.policy.lock().accounts[1]
            .keys
            .push(key.parse().unwrap());
        let login = format!("ssh $o -i alice -i {kind} bob@127.0.0.1 whoami");
        assert_eq!(fixture.sh(&login).await, "bob\n");
    }

    let master = "ssh $a -M -S master -o ControlPersist=60 127.0.0.1 whoami 2>/dev/null";
    assert_eq!(fixture.sh(master).await, "alice\n");
    fixture.site.policy.lock().accounts[0].keys.clear();
    let again = fixture
        .sh("ssh $a -S master 127.0.0.1 whoami; ssh $a -S master -O exit x")
        .await;
    // The second is what a new connection gets, if the shared one has been cut by now.
    let refusals = ["Session open refused", "Permission denied"];
    assert!(refusals.iter().any(|it| again.contains(it)), "{again}");
}

#[tokio::test]
async fn files_go_both_ways_by_scp_and_sftp() {
    Fixture::with_each(async |fixture| {
        let script = r#"
            mkdir -p tree/sub; head -c 3000000 /dev/urandom >tree/sub/big; echo hi >'tree/a b'
            chmod 440 'tree/a b'; touch -d @1000000000 'tree/a b'
            for old in '' -O; do
                scp $old $a -rp tree 127.0.0.1:up$old && scp $old $a -rp 127.0.0.1:up$old down$old
                diff -r tree down$old; stat -c '%a %Y' "down$old/a b"
            done
            printf '@%s\n' 'mkdir d' 'rename up/sub/big d/f' 'ln -s f d/l' 'chmod 600 d/f' \
                'ls -l d' 'rm d/l' '-get d/l' | sftp $a -b - 127.0.0.1 | awk '{print $1, $3, $NF}'"#;
        let printed = fixture.sh(script).await;
        let expected = "440 1000000000\n440 1000000000\nFile \"/home/alice/d/l\" not found.\n\
                        -rw------- alice f\nlrwxrwxrwx alice l\n";
        assert_eq!(printed, expected);
    })
    .await;
}

#[tokio::test]
async fn ports_and_the_agent_are_forwarded() {
    Fixture::with_each(async |fixture| {
        let port = fixture.port;
        let script = format!(
            r#"
            ssh -o LogLevel=info $a -W nowhere:22 127.0.0.1 2>&1 | grep -o 'does not know.*'
            ssh $a -R 2200:127.0.0.1:{port} 127.0.0.1 'head -1 </dev/tcp/127.0.0.1/2200'
            ssh-agent bash -c "ssh-add -q alice; ssh $a -A -R 2201:127.0.0.1:{port} 127.0.0.1 \
                ssh -F /dev/null -qo StrictHostKeyChecking=no -p 2201 127.0.0.1 whoami""#
        );
        let expected = "does not know that name\nSSH-2.0-Tessera\nalice\n";
        assert_eq!(fixture.sh(&script).await, expected);
    })
    .await;
}

#[tokio::test]
async fn the_jump_port_leads_to_a_nodes_own_login_and_nowhere_else() {
    let (fixture, jump) = (Fixture::new(Ids::One).await, free_port());
    let _jump = AbortOnDropHandle::new(tokio::spawn(fixture.gateway.bind_jump(jump).unwrap()));
    let via = format!("-o \"ProxyCommand=ssh -p {jump} -o LogLevel=info $o -W %h:%p 127.0.0.1\"");
    let upload = format!("head -c 5000000 /dev/zero | ssh $a {via} n1.lab 'whoami; wc -c'");
    assert_eq!(fixture.sh(&upload).await, "alice\n5000000\n");
    for (script, refusal) in [
        (
            format!("ssh $o {via} -i bob alice@n1.lab id"),
            "Permission denied",
        ),
        (
            format!("ssh $a {via} 127.0.0.1 id"),
            "no node has that name",
        ),
        (
            format!("ssh -p {jump} -o LogLevel=info $a 127.0.0.1 id"),
            "prohibited",
        ),
    ] {
        let printed = fixture.sh(&script).await;
        assert!(printed.contains(refusal), "{script}: {printed}");
    }
}

#[tokio::test]
async fn a_stalled_channel_holds_back_its_sender_and_nothing_else() {
    let fixture = Fixture::new(Ids::One).await;
    // Nothing reads the echo until a second command has run and the sender is seen to be waiting.
    let script = r#"
        ssh $a -M -S master -o ControlPersist=60 127.0.0.1 true 2>/dev/null; mkfifo go
        { head -c 9000000 /dev/zero; touch over-budget; head -c 11000000 /dev/zero; touch sent; } |
            ssh $a -S master 127.0.0.1 cat | { read <go; wc -c; } &
        until [ -e over-budget ]; do sleep 0.05; done; sleep 1
        echo other | ssh $a -S master 127.0.0.1 cat; [ -e sent ] || echo held
        echo >go; wait; ssh $a -S master -O exit x 2>/dev/null"#;
    assert_eq!(fixture.sh(script).await, "other\nheld\n20000000\n");
}

#[tokio::test]
async fn closing_a_node_ends_its_connections_and_frees_its_port() {
    let fixture = Fixture::new(Ids::One).await;
    fixture.gateway.open(fixture.port, NODE).unwrap();
    let closing = async {
        fixture.sh("until [ -s in ]; do sleep 0.02; done").await;
        fixture.gateway.close(NODE).await;
        fixture.gateway.open(fixture.port, NODE).unwrap();
    };
    let login = fixture.sh("alice 'echo in; sleep 99' >in 2>/dev/null; echo $?");
    assert_eq!(tokio::join!(login, closing).0, "255\n");
    assert_eq!(fixture.sh("alice whoami").await, "alice\n");
}
